"""A user's numbers, vectors and matrices in one form each, or an error that names the argument."""

from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Sparse
from ssncompare.errors import InputError

_ASYMMETRY = 1e-10
"""Relative to the two diagonal entries that an entry couples, assembly explains no more."""


def numbers(value: Any, *, infinite: bool = False) -> Array:
    """A copy in double precision. A masked entry counts as NaN."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
    except ValueError:
        raise InputError("its rows differ in length") from None
    if array.dtype.kind == "c":
        raise InputError("it is complex, and must be real")
    if array.dtype.kind not in "biuf":
        raise InputError(f"expected numbers, not {type(value).__name__}")
    array = np.where(np.ma.getmask(value), np.nan, array.astype(float))
    _require_finite(array, infinite)
    return array


def vector(value: Any, size: int, meaning: str, steps: int = 0, *, infinite: bool = False) -> Array:
    """So many entries, for which one number may stand. With `steps`, so many for each step, for
    which one row may stand. `meaning` says what the entries belong to."""
    array = numbers(value, infinite=infinite)
    if steps and array.shape == (steps, size):
        return array.ravel()
    if array.ndim == 0 or array.shape in ((size,), (size, 1), (1, size), (1, 1)):
        return np.tile(np.broadcast_to(array.ravel(), size), steps or 1)
    in_time = f", or the shape ({steps}, {size}) with a row for each step" if steps else ""
    raise InputError(
        f"it has the shape {array.shape}; expected a number, or {size} entries, one for each "
        f"{meaning}{in_time}"
    )


def by_step(value: Any, size: int, steps: int) -> Array:
    """A `vector` that has passed its check, with a row for each step if there are steps."""
    return vector(value, size, "", steps, infinite=True).reshape((steps, size) if steps else size)


def matrix(value: Any, rows: int | None, columns: int | None, reason: str = "") -> Sparse:
    """With so many rows and columns, as far as they are known. A vector stands for a diagonal
    matrix, and a number for a multiple of the identity."""
    size = rows if rows is not None else columns
    if sparse.issparse(value) and value.ndim == 2:
        if value.dtype.kind == "c":
            raise InputError("it is complex, and must be real")
        found = sparse.csr_array(value, dtype=float, copy=True)
        found.sum_duplicates()
        _require_finite(found.data, infinite=False, entries=found)
    elif (array := numbers(value)).ndim > 2 or (array.ndim == 0 and size is None):
        raise InputError(f"expected a matrix or a vector, not an array of the shape {array.shape}")
    elif array.ndim == 2:
        found = sparse.csr_array(array)
    else:
        found = sparse.diags_array(array if array.ndim else np.full(size or 0, array), format="csr")
    # MATLAB's vectors are columns or rows.
    if rows == columns and sorted(found.shape) == [1, size] and size != 1:
        found = sparse.diags_array(found.toarray().ravel(), format="csr")
    wanted = {"rows": (rows, found.shape[0]), "columns": (columns, found.shape[1])}
    if any(needed not in (None, actual) for needed, actual in wanted.values()):
        needs = " and ".join(f"{k} {name}" for name, (k, _) in wanted.items() if k is not None)
        raise InputError(f"it has the shape {found.shape}, but needs {needs}, {reason}")
    if 0 in found.shape:
        raise InputError(f"it is empty, with the shape {found.shape}")
    found.eliminate_zeros()
    return found


def square(value: Any) -> Sparse:
    found = matrix(value, None, None)
    if found.shape[0] != found.shape[1]:
        raise InputError(f"it has the shape {found.shape}, and must be square")
    return found


def symmetric(found: Sparse) -> Sparse:
    """The symmetric part of a matrix that is symmetric to rounding."""
    difference, roots = sparse.coo_array(found - found.T), np.sqrt(np.abs(found.diagonal()))
    excess = np.abs(difference.data) - _ASYMMETRY * roots[difference.row] * roots[difference.col]
    if excess.max(initial=0) > 0:
        i, j = int(difference.row[excess.argmax()]), int(difference.col[excess.argmax()])
        raise InputError(
            f"it is not symmetric: entry ({i}, {j}) is {found[i, j]:.6g}, and entry ({j}, {i}) is "
            f"{found[j, i]:.6g}. If rows were replaced to fix boundary values, remove those "
            "unknowns instead"
        )
    return sparse.csr_array((found + found.T) / 2) if difference.count_nonzero() else found


def number(value: Any, *, positive: bool) -> float:
    if isinstance(value, bool) or (array := numbers(value)).size != 1:
        raise InputError("expected one number")
    if (found := float(array.item())) < 0 or (positive and found == 0):
        raise InputError(
            f"it must {'be positive' if positive else 'not be negative'}, not {found:g}"
        )
    return found


def whole_numbers(value: Any) -> Array:
    array = numbers(value)
    if (array != np.rint(array)).any() or (array < 0).any():
        raise InputError("expected whole numbers from 0 on")
    return array.astype(np.int64)


def _require_finite(values: Array, infinite: bool, entries: Sparse | None = None) -> None:
    if not (bad := np.isnan(values) if infinite else ~np.isfinite(values)).any():
        return
    first = int(bad.argmax())
    if entries is None:
        index = np.unravel_index(first, values.shape)
    else:
        index = tuple(each[first] for each in entries.tocoo().coords)
    place = f" at entry {', '.join(map(str, index))}" if index else ""
    raise InputError(f"it is {'NaN' if np.isnan(values.flat[first]) else 'infinite'}{place}")
