"""The problem that a user states as an `Energy` or a `Control`."""
