"""Image files: the domain that fits one, and writing a nodal function as one."""

import io

import numpy as np
from PIL import Image

from ssncompare.arrays import Array
from ssncompare.errors import located
from ssncompare.model.fields import Field, FileField
from ssncompare.model.schema import Domain
from ssncompare.space.base import Space
from ssncompare.space.sample import resample


def pixel_counts(field: Field) -> tuple[int, int] | None:
    """The width and height, if the field is an image file."""
    if not (isinstance(field, FileField) and field.file.is_image):
        return None
    with located(field.key):
        grid = field.file.grid(2)
    assert grid is not None
    return grid.shape[0], grid.shape[1]


def fitted(domain: Domain, pixels: tuple[int, int]) -> Domain:
    """Unless the model gives bounds: the image's proportions, with a longer side of 1."""
    if domain.shape != "box" or "bounds" in domain.model_fields_set:
        return domain
    return domain.model_copy(update={"bounds": [(0.0, side / max(pixels)) for side in pixels]})


def as_png(space: Space, values: Array, pixels: tuple[int, int]) -> bytes:
    """In 8-bit grey, with 0 black and 1 white. The pixels span the bounding box, as on input."""
    axes = [np.linspace(a, b, count) for (a, b), count in zip(space.bounds, pixels, strict=True)]
    points = np.stack(np.meshgrid(axes[0], axes[1][::-1]), axis=-1)
    grey = resample(space.points, values, points.reshape(-1, 2)).reshape(points.shape[:2])
    stream = io.BytesIO()
    Image.fromarray(np.rint(255 * np.clip(grey, 0, 1)).astype(np.uint8)).save(stream, "PNG")
    return stream.getvalue()
