"""The minimal invasion problem: a few wells keep a state small on an observed set."""
