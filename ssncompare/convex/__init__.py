"""The mathematics that the convex problems share: terms, their sums, and bounds on errors."""
