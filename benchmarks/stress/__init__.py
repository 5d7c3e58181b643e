"""Seeded models of all twelve problems, solved on both sides and checked."""
