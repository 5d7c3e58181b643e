"""`cells` in [domain]: the number of cells along each axis of a box, as formulas in n."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ssncompare.errors import InputError, located
from ssncompare.model.formula import Formula
from ssncompare.space.box import Box


def cell_counts(formulas: Sequence[Formula] | None, dimension: int, n: int) -> list[int]:
    """Rounded up. Without formulas, each axis has n cells."""
    if formulas is None:
        return [n] * dimension
    if len(formulas) != dimension:
        raise InputError(
            f"domain.cells: expected one entry for each axis of domain.bounds, "
            f"which has {dimension}, not {len(formulas)}"
        )
    counts = []
    for axis, formula in enumerate(formulas):
        with located(f"domain.cells[{axis}]"):
            formula.require_variables(["n"])
            value = float(formula(n=np.array(float(n))))
            if not 1 < (lowered := value * (1 - 1e-12)) < np.inf:
                raise InputError(
                    f"an axis needs a finite number of cells, and at least 2, "
                    f"but this is {value:g} at n = {n}"
                )
        counts.append(math.ceil(lowered))
    return counts


def box_with_cells(formulas: Sequence[Formula], bounds: Sequence[Sequence[float]], n: int) -> Box:
    """Its h is the largest spacing that depends on n, because orders are measured against h."""
    box = Box(n, bounds, cells=cell_counts(formulas, len(bounds), n))
    refined = [h for h, formula in zip(box.spacings, formulas, strict=True) if formula.variables]
    box.h = float(max(refined, default=box.h))
    return box


def check_refinement(
    formulas: Sequence[Formula], dimension: int, sizes: Sequence[int], *, refines_time: bool
) -> None:
    """A verdict on mesh independence means nothing unless the rising sizes refine the grid."""
    counts = {n: cell_counts(formulas, dimension, n) for n in sizes}
    for coarse, fine in pairwise(sizes):
        shrinks = any(b < a for a, b in zip(counts[coarse], counts[fine], strict=True))
        if shrinks or (counts[coarse] == counts[fine] and not refines_time):
            raise InputError(
                f"domain.cells: each size must refine the grid, but n = {coarse} gives "
                f"{counts[coarse]} cells and n = {fine} gives {counts[fine]}"
            )
    for axis, first, last in zip("xyz", counts[sizes[0]], counts[sizes[-1]], strict=False):
        if first == last and len(sizes) > 1:
            warnings.warn(
                f"domain.cells: every size has {first} cells along {axis}, so verdicts and "
                "estimated errors say nothing about refinement along that axis",
                stacklevel=1,
            )


def comparable_size(formulas: Sequence[Formula] | None, dimension: int, n: int) -> int:
    """The size at which the box has about as many cells as one with n along each axis."""
    if formulas is None:
        return n
    misfits = {}
    for doublings in sorted(range(-10, 11), key=abs):  # Of equally good sizes, the nearest wins.
        size = math.ceil(n * 2.0**doublings)
        with suppress(InputError):
            cells = math.prod(cell_counts(formulas, dimension, size))
            misfits[size] = abs(math.log(cells) - dimension * math.log(n))
    return min(misfits, key=misfits.__getitem__, default=n)


def nested_on_doubling(formulas: Sequence[Formula] | None, dimension: int, n: int) -> bool:
    """Whether the nodes of size n belong to the grid of size 2n too."""
    try:
        coarse, fine = (cell_counts(formulas, dimension, size) for size in (n, 2 * n))
    except InputError:
        return False
    return not np.remainder(fine, coarse).any()
