"""The inner loops of multigrid. Numba compiles them if it is installed."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Sparse

COMPILED = find_spec("numba") is not None
_BLOCK = 2048
"""So many rows of a product stay in the first cache."""


def _relax(weight: Any, x: Array, remainder: Array, inverse: Array) -> None:
    x += weight * (inverse * remainder - x)


def _relax_loop(weight: Any, x: Array, remainder: Array, inverse: Array) -> None:
    for i in range(len(x)):
        x[i] += weight * (inverse[i] * remainder[i] - x[i])


def _relax_pair(weight: Any, pair: Array, remainder: Array, inverse: Array) -> None:
    """The rows of `inverse` are its diagonal, the entries above and below it, and a damping."""
    (y, x), (f, g), (own, above, below, damping) = pair, remainder, inverse
    step = weight * damping
    y += step * (own * f + above * g - y)
    x += step * (below * f + own * g - x)


def _relax_pair_loop(weight: Any, pair: Array, remainder: Array, inverse: Array) -> None:
    y, x, f, g = pair[0], pair[1], remainder[0], remainder[1]
    own, above, below, damping = inverse[0], inverse[1], inverse[2], inverse[3]
    for i in range(len(x)):
        step = weight * damping[i]
        y[i] += step * (own[i] * f[i] + above[i] * g[i] - y[i])
        x[i] += step * (below[i] * f[i] + own[i] * g[i] - x[i])


def _subtract_diagonals(data: Array, offsets: Array, x: Array, b: Array, out: Array) -> None:
    for start in range(0, len(x), _BLOCK):
        end = min(start + _BLOCK, len(x))
        source, target = b[start:end], out[start:end]
        for i in range(end - start):
            target[i] = source[i]
        for k, offset in enumerate(offsets):
            low, high = max(start, -offset), min(end, len(x) - offset)
            if low < high:
                target, source = out[low:high], x[low + offset : high + offset]
                entries = data[k, low + offset : high + offset]
                for i in range(high - low):
                    target[i] -= entries[i] * source[i]


class Kernels(NamedTuple):
    relax: Callable[..., None]
    relax_pair: Callable[..., None]
    subtract_diagonals: Callable[..., None] | None
    loading_seconds: float = 0.0


_PLAIN = Kernels(_relax, _relax_pair, None)


def kernels() -> Kernels:
    return _compiled() if COMPILED else _PLAIN


def loading_seconds() -> float:
    """What this process has spent on importing Numba and compiling, which is no solver's time."""
    return _compiled().loading_seconds if _compiled.cache_info().currsize else 0.0


@cache
def _compiled() -> Kernels:
    began, found = time.perf_counter(), _PLAIN
    # Numba may not fit this NumPy, or find no folder for its cache.
    with suppress(ImportError, RuntimeError):
        found = _compile()
    return found._replace(loading_seconds=time.perf_counter() - began)


def _compile() -> Kernels:
    import numba

    def for_both_precisions(loop: Callable[..., None], types: Callable[[Any], Any]) -> Any:
        return numba.njit([types(numba.float32), types(numba.float64)], cache=True)(loop)

    return Kernels(
        for_both_precisions(_relax_loop, lambda real: (numba.float32, *[real[::1]] * 3)),
        for_both_precisions(_relax_pair_loop, lambda real: (numba.float32, *[real[:, ::1]] * 3)),
        for_both_precisions(
            _subtract_diagonals, lambda real: (real[:, ::1], numba.int32[::1], *[real[::1]] * 3)
        ),
    )


def compact(matrix: Sparse, real: type) -> Sparse:
    """In CSR form, with short indices."""
    matrix = sparse.csr_array(matrix)
    indices, pointers = (a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data.astype(real, copy=False), indices, pointers), matrix.shape)


def by_diagonals(matrix: Sparse) -> Sparse:
    """A box's stencil is stored so, which spares the indices. Any other matrix stays as it is."""
    size, counts = matrix.shape[0], np.diff(matrix.indptr)
    # A few rows show the stencil, and the count of the entries proves it.
    sample = matrix[(rows := np.unique(np.linspace(0, size - 1, 97).astype(int)))].tocoo()
    offsets = np.unique(sample.col - rows[sample.row])
    if len(offsets) <= 2 * counts.mean():
        data = np.zeros((len(offsets), size), matrix.dtype)
        for entries, offset in zip(data, offsets, strict=True):
            entries[max(offset, 0) : size + min(offset, 0)] = matrix.diagonal(offset)
        if np.count_nonzero(data) == np.count_nonzero(matrix.data):
            return sparse.dia_array((data, offsets), matrix.shape)
    return matrix


def subtract(matrix: Sparse, x: Array, b: Array, out: Array) -> Array:
    """out = b − matrix x."""
    if matrix.format == "dia" and (loop := kernels().subtract_diagonals):
        loop(matrix.data, matrix.offsets, x, b, out)
        return out
    return np.subtract(b, matrix @ x, out=out)
