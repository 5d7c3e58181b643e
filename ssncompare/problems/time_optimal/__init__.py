"""Time-optimal control of a linear system."""
