"""Distributed control of a linear or semilinear elliptic equation."""
