"""A data file's numbers, read once and then interpolated to each grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.interpolate import RegularGridInterpolator

from ssncompare.arrays import Array


@dataclass
class DataFile:
    """The contents of `{ file = "…" }`."""

    name: str
    values: Array
    is_image: bool = False

    @classmethod
    def read(cls, reference: dict[str, Any], folder: Path) -> "DataFile":
        path = folder / reference["file"]
        if path.suffix == ".npy":
            return cls(path.name, np.load(path, allow_pickle=False))
        if path.suffix == ".csv":
            return cls(path.name, np.loadtxt(path, delimiter=","))
        return cls(path.name, np.asarray(Image.open(path).convert("L")) / 255, True)

    def matrix(self) -> Array:
        """The numbers as the file lays them out: a vector or a matrix."""
        return self.values

    def grid(self, dimension: int) -> Array | None:
        """A plain grid or an image, indexed by x, y, z; None for scattered points."""
        return (self.values[::-1] if self.is_image else self.values).T

    def interpolate(self, points: Array, bounds: Array) -> Array:
        """Linear interpolation. A plain grid spans the bounding box from corner to corner."""
        grid = self.grid(len(bounds))
        assert grid is not None
        axes = [np.linspace(a, b, size) for (a, b), size in zip(bounds, grid.shape, strict=True)]
        return RegularGridInterpolator(axes, grid)(np.clip(points, *bounds.T))
