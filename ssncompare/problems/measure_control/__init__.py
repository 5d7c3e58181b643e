"""Elliptic control by measures."""
