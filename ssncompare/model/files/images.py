"""An image as grey values, from 0 for black to 1 for white. Transparency lies on white."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ssncompare.arrays import Array
from ssncompare.errors import InputError
from ssncompare.model.files.numbers import real, require_modest

_LUMA = np.array([299, 587, 114])
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FORMATS = ["PNG", "JPEG", "TIFF", "BMP"]
_ORIENTATION, _NO_DATA = 274, 42113


def read_image(path: Path) -> Array:
    """Pillow knows every model of colour, but is trusted with 8 bits a sample only."""
    from PIL import Image, ImageOps

    with path.open("rb") as stream:
        head = stream.read(26)
    if head.startswith(_TIFF_MARKS) and (deep := _deep_tiff(path)) is not None:
        return deep
    # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a turned one.
    with path.open("rb") as stream, Image.open(stream, formats=_FORMATS) as file:
        require_modest(file.size)
        if file.format == "PNG" and head[24] == 16:
            import imagecodecs

            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes())) / 65535
            grey = _grey(pixels, 3 if pixels.shape[2] > 2 else 1, alpha=pixels.shape[2] in (2, 4))
            return _upright(grey, file.getexif().get(_ORIENTATION, 1))
        image = ImageOps.exif_transpose(file)
    paper = Image.new("RGBA", image.size, "white")
    colours = np.asarray(Image.alpha_composite(paper, image.convert("RGBA")))[..., :3]
    return colours @ _LUMA / 255_000


def _deep_tiff(path: Path) -> Array | None:
    """None for unsigned samples of at most 8 bits."""
    import tifffile

    with _without_log("tifffile", "GDAL_NODATA"), tifffile.TiffFile(path) as file:
        page: Any = file.pages.first
        if len(file.pages) > 1 or file.series[0].size > page.size or page.imagedepth > 1:
            raise InputError("it holds several images; save the one that you want")
        bits, kind = np.max(page.bitspersample), page.dtype.kind
        require_modest(page.shape)
        _require_no_gaps(page)
        if bits <= 8 and kind in "ub":
            return None
        pixels, model = real(page.asarray()), tifffile.PHOTOMETRIC(page.photometric).name
        orientation = page.tags.valueof(_ORIENTATION, 1)
    pixels = np.atleast_3d(np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels)
    pixels /= {"u": 2.0**bits - 1, "i": 2.0 ** (bits - 1) - 1}.get(kind, 1)
    channels, extra = 3 if model == "RGB" else 1, tuple(map(int, page.extrasamples))
    if model not in ("RGB", "MINISBLACK", "MINISWHITE") or extra not in ((), (1,), (2,)):
        raise InputError(
            f"its {pixels.shape[2]} samples of {bits} bits, as {model}, are neither grey nor RGB"
        )
    if extra == (1,):  # The colours have been multiplied by alpha.
        pixels[..., :-1] /= np.where(pixels[..., -1:] > 0, pixels[..., -1:], 1)
    if model == "MINISWHITE":
        pixels[..., 0] = 1 - pixels[..., 0]
    return _upright(_grey(pixels, channels, alpha=bool(extra)), int(orientation))


def _require_no_gaps(page: Any) -> None:
    """tifffile's own `nodata` is 0 where it cannot convert the tag, as with GDAL's usual value."""
    if not (text := (page.tags.valueof(_NO_DATA) or "").strip()):
        return
    blank, pixels = float(text.replace(",", ".")), page.asarray()
    if pixels.dtype.kind != "f":
        gaps = pixels == blank
    elif abs(blank) > 1e30:  # The tag often has only six digits of the type's largest number.
        gaps = np.isclose(pixels.astype(float), blank, rtol=1e-5)
    else:
        gaps = pixels == pixels.dtype.type(blank)
    if "S" in page.axes:  # A pure red has no green, and is no gap for that.
        colours = np.moveaxis(gaps, page.axes.index("S"), 0)[: -len(page.extrasamples) or None]
        gaps = colours.all(axis=0) if pixels.dtype == np.uint8 else colours.any(axis=0)
    if gaps.any() or not all(page.databytecounts):  # GDAL leaves out a tile that has no data.
        raise InputError(f"some pixels hold {text}, which its tag GDAL_NODATA calls no data")


@contextmanager
def _without_log(logger: str, word: str) -> Iterator[None]:
    def keep(record: logging.LogRecord) -> bool:
        return word not in record.getMessage()

    logging.getLogger(logger).addFilter(keep)
    try:
        yield
    finally:
        logging.getLogger(logger).removeFilter(keep)


def _grey(pixels: Array, channels: int, *, alpha: bool) -> Array:
    grey = pixels[..., :3] @ _LUMA / 1000 if channels == 3 else pixels[..., 0]
    return 1 + pixels[..., -1] * (grey - 1) if alpha else grey


def _upright(grey: Array, orientation: int) -> Array:
    """As a viewer shows it, given the code that TIFF and Exif share."""
    grey = grey.T if orientation > 4 else grey
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}
    return np.ascontiguousarray(np.flip(grey, flips.get(orientation, ())))
