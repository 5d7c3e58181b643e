"""The obstacle problem."""
