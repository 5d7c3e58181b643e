"""Each run in a process of its own, here or on Dask, and its judgement."""
