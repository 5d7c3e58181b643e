"""Model files: their schema, formulas and data files."""
