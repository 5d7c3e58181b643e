"""Control of an elliptic equation with the least possible amplitude."""
