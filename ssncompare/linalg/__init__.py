"""Linear solvers: sine transform, sparse factorisations, multigrid and Krylov methods."""
