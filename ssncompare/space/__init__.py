"""Grids and meshes, with their weights, operators and transfers."""
