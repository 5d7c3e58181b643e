"""What a careful user might run in place of Newton's method, as solvers for the harness."""
