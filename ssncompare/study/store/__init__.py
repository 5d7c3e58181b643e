"""The results folder and baselines."""
