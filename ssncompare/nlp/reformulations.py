"""A smooth reformulation of each kind of term, from the term's own data alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch
from itertools import pairwise

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.nlp.program import Optimum, Program, Rows, Values, Variable
from ssncompare.statement.terms.base import Term
from ssncompare.statement.terms.maximum_norm import MaximumNorm
from ssncompare.statement.terms.piecewise import L1, Bounds, Multibang
from ssncompare.statement.terms.radial import Ball, GroupNorm
from ssncompare.statement.terms.squared_norm import SquaredNorm

Reader = Callable[[Optimum], Array]
"""Gives the term's multiplier λ ∈ ∂g(v) at IPOPT's answer."""


@dataclass(frozen=True)
class Expression:
    """v = Σ blocks[x] · x + offset, over variables x of a program."""

    blocks: dict[Variable, Sparse]
    offset: Array
    unit: Array
    """The typical size of each entry. It is 0 where v depends on no variable."""

    @property
    def size(self) -> int:
        return len(self.offset)

    def at(self, entries: Indices) -> "Expression":
        blocks = {x: sparse.csr_array(block)[entries] for x, block in self.blocks.items()}
        return Expression(blocks, self.offset[entries], self.unit[entries])

    def value(self, optimum: Optimum) -> Array:
        return sum((block @ optimum.value(x) for x, block in self.blocks.items()), self.offset)

    def as_variable(self) -> Variable | None:
        """v itself as a variable, if each of its entries is a multiple of another one's."""
        (x, block), *others = self.blocks.items()
        block = sparse.csr_array(block)
        one_a_row = not others and (np.diff(block.indptr) == 1).all() and block.data.all()
        if not one_a_row or np.bincount(block.indices, minlength=1).max() > 1:
            return None
        x = x.at(block.indices)
        return Variable(x.columns, block.data * x.unit, block.data * x.origin + self.offset)

    def equate(self, program: Program, others: dict[Variable, Sparse], to: Values = 0.0) -> Rows:
        """Require v = to + Σ others[x] · x. The rows' multipliers are those of v."""
        blocks, rest = self.blocks | {x: -block for x, block in others.items()}, to - self.offset
        unit = np.where(self.unit > 0, self.unit, self.unit.max(initial=0) or 1.0)
        return program.constrain(blocks, lower=rest, upper=rest, unit=unit)


@singledispatch
def reformulate(term: Term, program: Program, v: Expression) -> Reader:
    """Add g(v) to the program, by further variables, costs and constraints."""
    raise NotImplementedError(f"the term {type(term).__name__} has no reformulation")


@reformulate.register
def _(term: Bounds, program: Program, v: Expression) -> Reader:
    """Bounds on variables where that is possible, and else on rows."""
    lower, upper = (np.full(v.size, each) for each in term.limits)
    kept = np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)) & (v.unit > 0))
    some, lower, upper = v.at(kept), lower[kept], upper[kept]
    if (x := some.as_variable()) is not None and program.bound(x, lower, upper):
        return _scattered(v.size, kept, lambda optimum: optimum.bound_multipliers(x))
    rows = program.constrain(some.blocks, lower=lower - some.offset, upper=upper - some.offset)
    return _scattered(v.size, kept, lambda optimum: optimum.multipliers(rows))


@reformulate.register
def _(term: L1, program: Program, v: Expression) -> Reader:
    """v = v⁺ − v⁻ with v⁺, v⁻ ≥ 0, at the cost weight · (v⁺ + v⁻)."""
    weight = np.full(v.size, term.weight)
    some = v.at(kept := np.flatnonzero((weight > 0) & (v.unit > 0)))
    rows = some.equate(program, split_signs(program, weight[kept], some.unit, margin=some.unit))
    return _scattered(v.size, kept, lambda end: end.multipliers(rows), weight * np.sign(v.offset))


def split_signs(
    program: Program,
    weight: Array,
    unit: Values,
    lower: Values = -np.inf,
    upper: Values = np.inf,
    start: Values = 0.0,
    margin: Values = 0.0,
) -> dict[Variable, Sparse]:
    """The blocks of a vector v⁺ − v⁻ within these bounds, which pays for its L¹ norm.

    Both parts start a `margin` above the least values that give `start`.
    """
    blocks, identity = {}, sparse.eye_array(len(weight), format="csr")
    for sign, ends in ((1, (lower, upper)), (-1, (-upper, -lower))):
        least, greatest, first = (np.maximum(each, 0) for each in (*ends, sign * start))
        part = program.variable(
            len(weight), unit, lower=least, upper=greatest, start=first + margin
        )
        program.add_cost(part, gradient=weight)
        blocks[part] = sign * identity
    return blocks


@reformulate.register
def _(term: Multibang, program: Program, v: Expression) -> Reader:
    """v is the first level plus a share of each interval. The cheaper intervals fill up first."""
    blocks = {}
    for left, right in pairwise(term.levels):
        share = program.variable(v.size, right - left, lower=0, upper=right - left)
        program.add_cost(share, gradient=term.weight * (left + right) / 2)
        blocks[share] = sparse.eye_array(v.size, format="csr")
    rows = v.equate(program, blocks, to=term.levels[0])
    return lambda optimum: optimum.multipliers(rows)


@reformulate.register
def _(term: GroupNorm, program: Program, v: Expression) -> Reader:
    """v = t d with t ≥ 0, at the cost weight · t (1 + |d|²)/2, whose least value is weight · |v|.

    The cone |v|² ≤ t² has no gradient at its tip, where IPOPT takes hundreds of steps. Here
    weight · d is the multiplier, as in a primal-dual method, and IPOPT takes a few dozen.
    """
    groups = term.partition
    weight, size = np.full(groups.count, term.weight), groups.lengths(v.unit)
    costly = (weight > 0) & (size > 0)
    kept = np.flatnonzero(groups.spread(costly))
    labels = (np.cumsum(costly) - 1)[np.asarray(term.groups)[kept]]
    t = program.variable(costly.sum(), size[costly], lower=0, start=size[costly])
    d = program.variable(len(kept), groups.sizes[costly][labels] ** -0.5)
    rows = v.at(kept).equate(program, {})
    program.add_function(rows, -np.ones(len(kept)), lambda _, t, d: t * d, t.at(labels), d)
    program.add_cost(t, gradient=weight[costly] / 2)
    program.add_function(
        None, weight[costly][labels] / 2, lambda _, t, d: t * d**2, t.at(labels), d
    )
    # At t = 0 any d is stationary, so the barrier must not fall before d has settled.
    program.options |= {"mu_strategy": "monotone", "barrier_tol_factor": 0.1}
    lengths = np.where(size > 0, np.inf, groups.lengths(v.offset))
    constant = v.offset * groups.spread(weight / np.where(lengths > 0, lengths, np.inf))
    return _scattered(v.size, kept, lambda optimum: optimum.multipliers(rows), constant)


@reformulate.register
def _(term: Ball, program: Program, v: Expression) -> Reader:
    """|v|²/radius² ≤ 1, or v = 0 where the radius is 0."""
    groups = term.partition
    radius = np.full(groups.count, term.radius)
    binding = np.isfinite(radius) & (radius > 0) & (groups.lengths(v.unit) > 0)
    kept = np.flatnonzero(groups.spread(binding))
    labels, some = (np.cumsum(binding) - 1)[np.asarray(term.groups)[kept]], v.at(kept)
    radii = radius[binding][labels]
    if (x := some.as_variable()) is None:
        unit = radii / np.sqrt(groups.sizes[binding][labels])
        unit = np.where(some.unit > 0, np.minimum(unit, some.unit), unit)
        x = program.variable(len(kept), unit)
        replace(some, unit=unit).equate(program, {x: sparse.eye_array(len(kept))})
    balls = program.keep_in_balls(x, labels, radius[binding])
    limit = np.where(groups.spread(radius == 0), 0.0, np.inf)
    of_zeros = reformulate(Bounds(-limit, limit), program, v)

    def multiplier(optimum: Optimum) -> Array:
        found = of_zeros(optimum)
        found[kept] = 2 * optimum.multipliers(balls)[labels] * optimum.value(x) / radii**2
        return found

    return multiplier


@reformulate.register
def _(term: MaximumNorm, program: Program, v: Expression) -> Reader:
    """−c ≤ v ≤ c, at the cost weight/2 · c²."""
    unit, ones = float(v.unit.max()), sparse.csr_array(np.ones((v.size, 1)))
    c = program.variable(1, unit, start=unit)
    program.add_cost(c, term.weight)
    upper = program.constrain(v.blocks | {c: -ones}, lower=-np.inf, upper=-v.offset, unit=unit)
    lower = program.constrain(v.blocks | {c: ones}, lower=-v.offset, upper=np.inf, unit=unit)
    # c is in every inequality. This ordering, QAMD, sets such a dense column aside.
    program.options["mumps_pivot_order"] = 6
    return lambda optimum: optimum.multipliers(upper) + optimum.multipliers(lower)


@reformulate.register
def _(term: SquaredNorm, program: Program, v: Expression) -> Reader:
    """It is smooth already. A variable for v keeps the Hessian sparse."""
    x = program.variable(v.size, np.where(v.unit > 0, v.unit, 1.0), origin=v.offset)
    program.add_cost(x, term.weight)
    rows = v.equate(program, {x: sparse.eye_array(v.size)})
    return lambda optimum: optimum.multipliers(rows)


def _scattered(size: int, entries: Indices, read: Reader, elsewhere: Values = 0.0) -> Reader:
    def whole(optimum: Optimum) -> Array:
        found = np.full(size, elsewhere, dtype=float)
        found[entries] = read(optimum)
        return found

    return whole
