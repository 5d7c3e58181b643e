"""Models, sizes and solvers become cases and runs."""
