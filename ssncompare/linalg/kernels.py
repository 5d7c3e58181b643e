"""The inner loops of multigrid and of Green's functions. Numba compiles them if it is installed."""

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


def _sweep_diagonals(
    data: Array, offsets: Array, x: Array, b: Array, out: Array, weight: Any, factors: Array
) -> None:
    """`relax` with the inverse diagonal as `factors`; or for the weight 0, `subtract`."""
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
        target, source, entries = out[start:end], x[start:end], factors[start:end]
        if weight:
            for i in range(len(entries)):
                target[i] = source[i] + weight * (entries[i] * target[i] - source[i])
        else:
            for i in range(len(entries)):
                target[i] -= entries[i] * source[i]


def _sum_images(table: Array, places: Array, parity: float, out: Array) -> None:
    """The upper triangle of a rectangle's Green's function: a source and three mirror images."""
    (xs, ys), (x_end, y_end) = (places[0], places[1]), (table.shape[0] - 1, table.shape[1] - 1)
    for i in range(len(xs)):
        for j in range(i, len(xs)):
            x, mirrored_x = abs(xs[i] - xs[j]), x_end - abs(xs[i] + xs[j] - x_end)
            y, mirrored_y = abs(ys[i] - ys[j]), y_end - abs(ys[i] + ys[j] - y_end)
            once = table[x, mirrored_y] + table[mirrored_x, y]
            out[i, j] = table[x, y] + parity * once + table[mirrored_x, mirrored_y]


class Kernels(NamedTuple):
    relax_pair: Callable[..., None]
    sweep_diagonals: Callable[..., None] | None = None
    sum_images: Callable[..., None] | None = None
    loading_seconds: float = 0.0


_PLAIN = Kernels(_relax_pair)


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

    def compiled(loop: Callable[..., None], arguments: str) -> Any:
        """For both precisions, where the types of the `arguments` say "real"."""
        signatures = {f"({arguments.replace('real', kind)})" for kind in ("f4", "f8")}
        return numba.njit(sorted(signatures), cache=True)(loop)

    vector, matrix, indices = "real[::1]", "real[:, ::1]", "i4[::1]"
    return Kernels(
        compiled(_relax_pair_loop, f"f4, {matrix}, {matrix}, {matrix}"),
        compiled(
            _sweep_diagonals, f"{matrix}, {indices}, {vector}, {vector}, {vector}, f4, {vector}"
        ),
        compiled(_sum_images, "f8[:, ::1], i8[:, ::1], f8, f8[:, ::1]"),
    )


def compact(matrix: Sparse, real: type) -> Sparse:
    """In CSR form, with short indices."""
    matrix = sparse.csr_array(matrix)
    indices, pointers = (a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data.astype(real, copy=False), indices, pointers), matrix.shape)


def by_diagonals(matrix: Sparse) -> Sparse:
    """A box's stencil is stored so, which spares the indices. Any other matrix stays as it is."""
    size, matrix = matrix.shape[0], compact(matrix, np.float64)
    # A few rows show the stencil, and the count of the entries proves it.
    sample = matrix[(rows := np.unique(np.linspace(0, size - 1, 97).astype(int)))].tocoo()
    offsets = np.unique(sample.col - rows[sample.row])
    if len(offsets) <= 2 * matrix.nnz / size:
        data = np.zeros((len(offsets), size), matrix.dtype)
        for entries, offset in zip(data, offsets, strict=True):
            entries[max(offset, 0) : size + min(offset, 0)] = matrix.diagonal(offset)
        if np.count_nonzero(data) == np.count_nonzero(matrix.data):
            return sparse.dia_array((data, offsets), matrix.shape)
    return matrix


def subtract(
    matrix: Sparse, x: Array, b: Array, out: Array, diagonal: Array | None = None
) -> Array:
    """out = b − (matrix + diagonal) x."""
    if matrix.format == "dia" and (loop := kernels().sweep_diagonals):
        loop(matrix.data, matrix.offsets, x, b, out, 0, x[:0] if diagonal is None else diagonal)
        return out
    np.subtract(b, matrix @ x, out=out)
    return out if diagonal is None else np.subtract(out, diagonal * x, out=out)


def relax(weight: np.float32, couplings: Sparse, x: Array, b: Array, inverse: Array) -> Array:
    """x after a damped Jacobi sweep, given the `inverse` of the diagonal."""
    if couplings.format == "dia" and (loop := kernels().sweep_diagonals):
        loop(couplings.data, couplings.offsets, x, b, out := np.empty_like(x), weight, inverse)
        return out
    return x + weight * (inverse * (b - couplings @ x) - x)
