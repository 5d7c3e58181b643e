"""The numbers in a data file of any supported format."""

import warnings
from pathlib import Path

from ssncompare.errors import InputError, located
from ssncompare.model.files.arrays import read_arrays
from ssncompare.model.files.images import read_image
from ssncompare.model.files.layout import numbers_in
from ssncompare.model.files.numbers import FileOptions, Numbers
from ssncompare.model.files.table import read_cells
from ssncompare.model.text import require_readable

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".xlsx", ".xlsm")
_ARRAYS = (".npy", ".npz", ".mat")
_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
_ONLY_FOR = {"sheet": _TABLES[-2:], "column": _TABLES, "variable": _ARRAYS[1:]}


def read_numbers(path: Path, options: FileOptions) -> Numbers:
    numbers = _read(path, options)
    for key, suffixes in _ONLY_FOR.items():
        if getattr(options, key) is not None and path.suffix.lower() not in suffixes:
            numbers.assumptions.append(f"the key {key} means nothing for this kind of file")
    for assumption in numbers.assumptions:
        warnings.warn(f"{path.name}: {assumption}", stacklevel=1)
    return numbers


def _read(path: Path, options: FileOptions) -> Numbers:
    suffix = path.suffix.lower()
    require_readable(path)
    if suffix in _TABLES:
        cells = read_cells(path, options.sheet)
        with located(path):
            return numbers_in(cells, options)
    with located(path):
        if suffix not in _ARRAYS + _IMAGES:
            known = " ".join(_TABLES + _ARRAYS + _IMAGES)
            raise InputError(f"unknown kind of file; the known endings are {known}")
        try:
            with warnings.catch_warnings(action="ignore"):
                if suffix in _IMAGES:
                    return Numbers(read_image(path), is_image=True)
                return read_arrays(path, options)
        except InputError:
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            pickled = "pickle" in str(error) or "Python objects" in str(error)
            cause = "it holds pickled objects, which are never loaded" if pickled else error
            raise InputError(f"this is not a readable {suffix} file: {cause}") from None
