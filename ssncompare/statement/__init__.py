"""The statement of a problem: its matrices and its terms, and no algorithm."""
