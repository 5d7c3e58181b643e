"""Inner loops that Numba compiles. Reach them through `kernels.compiled`, as Numba is optional.

A stencil is a flat array of `entries` and a `layout` with a row (offset, first) for each diagonal:
the matrix has entries[first + i] in row i and column i + offset. Memory traffic bounds these
loops, so each does all its work on a block of rows before it goes on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Indices
from ssncompare.linalg.numba_cache import compile_cached

Loop = Callable[..., None]

_BLOCK = 2048
"""So many rows stay in the first cache."""
_STRIP = 256
"""So many columns of a Green's function read a part of its table that stays in the cache."""
_VECTOR, _MATRIX = "real[::1]", "real[:, ::1]"
_STENCIL, _STENCILS = f"{_VECTOR}, i8[:, ::1]", f"{_VECTOR}, i8[:, :, ::1]"


def _compiled(*arguments: str) -> Callable[[Loop], Loop]:
    """For both precisions, where the types of the `arguments` say "real"."""
    signatures = {f"({', '.join(arguments).replace('real', kind)})" for kind in ("f4", "f8")}
    return lambda loop: compile_cached(loop, sorted(signatures))


@_compiled(_STENCIL, _VECTOR, _VECTOR, _VECTOR, "i8")
def _subtract(entries: Array, layout: Indices, x: Array, b: Array, out: Array, start: int) -> None:
    """out = b − A x, on the block of rows from `start`. `b` and `out` hold those rows alone."""
    size, done = len(out), 0
    if len(layout) >= 4 and start + layout[0, 0] >= 0 and start + size + layout[-1, 0] <= len(x):
        # Four diagonals at once keep more loads from memory under way.
        while done + 4 <= len(layout):
            at = layout[done : done + 4]
            p, q = entries[start + at[0, 1] :], entries[start + at[1, 1] :]
            r, s = entries[start + at[2, 1] :], entries[start + at[3, 1] :]
            xp, xq = x[start + at[0, 0] :], x[start + at[1, 0] :]
            xr, xs = x[start + at[2, 0] :], x[start + at[3, 0] :]
            if done:
                for i in range(size):
                    out[i] = out[i] - p[i] * xp[i] - q[i] * xq[i] - r[i] * xr[i] - s[i] * xs[i]
            else:
                for i in range(size):
                    out[i] = b[i] - p[i] * xp[i] - q[i] * xq[i] - r[i] * xr[i] - s[i] * xs[i]
            done += 4
    else:
        for i in range(size):
            out[i] = b[i]
    for k in range(done, len(layout)):
        offset, first = layout[k, 0], layout[k, 1]
        low, high = max(start, -offset), min(start + size, len(x) - offset)
        if low < high:
            target, p, xp = out[low - start :], entries[first + low :], x[low + offset :]
            for i in range(high - low):
                target[i] -= p[i] * xp[i]


@_compiled("f8[::1], i8[:, ::1], f8[::1], f8[::1]")
def negated_product(entries: Array, layout: Indices, x: Array, out: Array) -> None:
    zero = np.zeros(_BLOCK)
    for start in range(0, len(x), _BLOCK):
        _subtract(entries, layout, x, zero, out[start : start + _BLOCK], start)


@_compiled(_STENCIL, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
def defect(
    entries: Array, layout: Indices, x: Array, b: Array, diagonal: Array, out: Array
) -> None:
    for start in range(0, len(x), _BLOCK):
        block, own, factors = out[start : start + _BLOCK], x[start:], diagonal[start:]
        _subtract(entries, layout, x, b[start:], block, start)
        for i in range(len(block)):
            block[i] -= factors[i] * own[i]


@_compiled(_STENCIL, _VECTOR, _VECTOR, _VECTOR, "f4", _VECTOR)
def relax(
    entries: Array, layout: Indices, x: Array, b: Array, inverse: Array, weight: Any, out: Array
) -> None:
    for start in range(0, len(x), _BLOCK):
        block, own, factors = out[start : start + _BLOCK], x[start:], inverse[start:]
        _subtract(entries, layout, x, b[start:], block, start)
        for i in range(len(block)):
            block[i] = own[i] + weight * (factors[i] * block[i] - own[i])


@_compiled(_STENCILS, _MATRIX, _MATRIX, _VECTOR, _VECTOR, _MATRIX)
def pair_defect(
    entries: Array,
    layouts: Indices,
    pair: Array,
    b: Array,
    inertia: Array,
    springs: Array,
    out: Array,
) -> None:
    for start in range(0, pair.shape[1], _BLOCK):
        f, g = out[0, start : start + _BLOCK], out[1, start : start + _BLOCK]
        _subtract(entries, layouts[0], pair[0], b[0, start:], f, start)
        _subtract(entries, layouts[1], pair[1], b[1, start:], g, start)
        y, x, above, below = pair[0, start:], pair[1, start:], springs[start:], inertia[start:]
        for i in range(len(f)):
            f[i] = f[i] - y[i] - above[i] * x[i]
            g[i] = g[i] - x[i] + below[i] * y[i]


@_compiled(_STENCILS, _MATRIX, _MATRIX, _MATRIX, "f4", _MATRIX)
def relax_pair(
    entries: Array, layouts: Indices, pair: Array, b: Array, inverse: Array, weight: Any, out: Array
) -> None:
    for start in range(0, pair.shape[1], _BLOCK):
        f, g = out[0, start : start + _BLOCK], out[1, start : start + _BLOCK]
        _subtract(entries, layouts[0], pair[0], b[0, start:], f, start)
        _subtract(entries, layouts[1], pair[1], b[1, start:], g, start)
        y, x, own = pair[0, start:], pair[1, start:], inverse[0, start:]
        above, below, damping = inverse[1, start:], inverse[2, start:], inverse[3, start:]
        for i in range(len(f)):
            step, first, second = weight * damping[i], f[i], g[i]
            f[i] = y[i] + step * (own[i] * first + above[i] * second - y[i])
            g[i] = x[i] + step * (below[i] * first + own[i] * second - x[i])


@_compiled("u4[:, ::1]", _MATRIX, "real[:, :, ::1], real[:, :, ::1]")
def along_axis(columns: Indices, entries: Array, values: Array, out: Array) -> None:
    """Along the middle axis, the matrix with entries[k, i] in row i and column columns[k, i]."""
    for outer in range(len(values)):
        for row in range(columns.shape[1]):
            target = out[outer, row]
            for k in range(len(columns)):
                source, entry = values[outer, columns[k, row]], entries[k, row]
                if not k:
                    for i in range(len(target)):
                        target[i] = entry * source[i]
                elif entry:
                    for i in range(len(target)):
                        target[i] += entry * source[i]


@_compiled("u4[:, ::1]", _MATRIX, _MATRIX, _MATRIX)
def along_last_axis(columns: Indices, entries: Array, values: Array, out: Array) -> None:
    for outer in range(len(values)):
        source, target = values[outer], out[outer]
        for k in range(len(columns)):
            at, factors = columns[k], entries[k]
            if k:
                for i in range(len(target)):
                    target[i] += factors[i] * source[at[i]]
            else:
                for i in range(len(target)):
                    target[i] = factors[i] * source[at[i]]


@_compiled("f8[:, ::1], i8[:, ::1], f8, f8[:, ::1]")
def sum_images(table: Array, places: Indices, parity: float, out: Array) -> None:
    """The upper triangle of a rectangle's Green's function: a source and three mirror images."""
    count, x_end, y_end = places.shape[1], table.shape[0] - 1, table.shape[1] - 1
    for first in range(0, count, _STRIP):
        end = min(first + _STRIP, count)
        for i in range(end):
            own_x, own_y, start = places[0, i], places[1, i], max(i, first)
            xs, ys, row = places[0, start:end], places[1, start:end], out[i, start:end]
            for j in range(len(row)):
                # Unsigned indices spare the test for negative ones.
                x, y = np.uint64(abs(own_x - xs[j])), np.uint64(abs(own_y - ys[j]))
                mirrored_x = np.uint64(x_end - abs(own_x + xs[j] - x_end))
                mirrored_y = np.uint64(y_end - abs(own_y + ys[j] - y_end))
                once = table[x, mirrored_y] + table[mirrored_x, y]
                row[j] = table[x, y] + parity * once + table[mirrored_x, mirrored_y]
