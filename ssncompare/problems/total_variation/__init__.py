"""Bingham flow, denoising and friction: a quadratic energy plus ∫ g|Λu|."""
