"""Reading data files and meshes. Where a file leaves its meaning open, it is refused."""
