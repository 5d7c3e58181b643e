"""Dirichlet boundary control of the convection-diffusion equation in time."""
