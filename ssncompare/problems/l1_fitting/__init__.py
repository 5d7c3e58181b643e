"""Fitting data with outliers: an L¹ misfit and a Tikhonov term."""
