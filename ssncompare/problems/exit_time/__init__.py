"""Steering a nonlinear system to a terminal set at the least cost in time and fuel."""
