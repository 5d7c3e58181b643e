"""Nonsmooth problems solved twice, by semismooth Newton and by IPOPT, over refined grids."""
