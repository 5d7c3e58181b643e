"""Convex terms g(v), each in its primal form."""
