"""The Newton loop for a user's system, written in named blocks of unknowns and equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Sparse
from ssncompare.errors import InputError, located
from ssncompare.linalg.direct import LU
from ssncompare.newton.line_search import backtrack
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton
from ssncompare.result import Result
from ssncompare.space.sample import checked_weights, norm

Blocks: TypeAlias = dict[str, Array]
Equations: TypeAlias = Callable[[Blocks], Mapping[str, Array]]
"""From unknowns by name to residuals by equation."""
Derivative: TypeAlias = Callable[[Blocks], Mapping[tuple[str, str], Any]]
"""From unknowns by name to matrices by (equation, unknown). A vector stands for a diagonal matrix,
a number for a multiple of the identity, and a block that is left out is zero."""

_ROUNDING = 8 * np.finfo(float).eps
_UNSOLVED = 1e-2


def as_blocks(values: Mapping[str, Any]) -> Blocks:
    return {name: np.array(value, dtype=float).ravel() for name, value in values.items()}


def in_blocks(equations: Any, derivative: Any, at: Any) -> tuple[Equations, Derivative, Blocks]:
    """A system on one plain array becomes the equation F in the unknown x."""
    if isinstance(at, Mapping):
        return equations, derivative, as_blocks(at)
    return (
        lambda blocks: {"F": equations(blocks["x"])},
        lambda blocks: {("F", "x"): derivative(blocks["x"])},
        as_blocks({"x": at}),
    )


def derivative_blocks(
    derivative: Derivative, unknowns: Blocks, residuals: Blocks
) -> dict[tuple[str, str], Sparse]:
    """Every block of the derivative as a sparse matrix, checked for its name and shape."""
    given = dict(derivative(as_blocks(unknowns)))
    blocks = {}
    for equation, residual in residuals.items():
        for name, values in unknowns.items():
            shape = len(residual), len(values)
            block = given.pop((equation, name), sparse.csr_array(shape))
            if not sparse.issparse(block) and np.ndim(block) < 2:
                diagonal = np.full(shape[1], block) if np.ndim(block) == 0 else np.asarray(block)
                block = sparse.diags_array(diagonal.astype(float))
            if np.shape(block) != shape:
                raise InputError(
                    f"the derivative of '{equation}' with respect to '{name}' has the shape "
                    f"{np.shape(block)}, not {shape}"
                )
            blocks[equation, name] = sparse.csr_array(block)
    if given:
        raise InputError(
            f"the derivative has a block {next(iter(given))}, but the equations are "
            f"{', '.join(residuals)} and the unknowns {', '.join(unknowns)}"
        )
    return blocks


@dataclass
class _Iterate(Point):
    residuals: Blocks


class _BlockSystem(System[_Iterate]):
    def __init__(
        self,
        equations: Equations,
        derivative: Derivative,
        start: Blocks,
        weights: Array | Mapping[str, Array],
        line_search: bool,
    ) -> None:
        self.equations, self.derivative, self.line_search = equations, derivative, line_search
        self.names, self.ends = list(start), np.cumsum([len(values) for values in start.values()])
        first = as_blocks(equations(as_blocks(start)))
        if (count := sum(map(len, first.values()))) != self.ends[-1]:
            raise InputError(f"there are {count} equations for {self.ends[-1]} unknowns")
        self.weights = {name: _weights_of(name, len(part), weights) for name, part in first.items()}
        self.unit = self._norm(first) or 1.0
        self.singular, self._magnitudes = False, sparse.csr_array((count, count))

    def split(self, x: Array) -> Blocks:
        return dict(zip(self.names, np.split(x.copy(), self.ends[:-1]), strict=True))

    def evaluate(self, x: Array) -> _Iterate:
        residuals = as_blocks(self.equations(self.split(x)))
        return _Iterate(x, self._norm(residuals) / self.unit, residuals)

    def direction(self, point: _Iterate) -> Array:
        blocks = derivative_blocks(self.derivative, self.split(point.x), point.residuals)
        matrix = sparse.block_array([[blocks[e, u] for u in self.names] for e in point.residuals])
        rhs = -np.concatenate(list(point.residuals.values()))
        self._magnitudes, self.singular = abs(matrix), True
        factors = LU(matrix, symmetric_pattern=False)
        step = factors.solve(rhs)
        # Blocks of very different scales cost digits, which one refinement wins back.
        step += factors.solve(rhs - matrix @ step)
        # Rounding can stand in for a pivot that should be 0, and the step then solves nothing.
        if not np.linalg.norm(rhs - matrix @ step) <= _UNSOLVED * np.linalg.norm(rhs):
            raise np.linalg.LinAlgError("the matrix is singular")
        self.singular = False
        return step

    def at_rounding(self, point: _Iterate) -> bool:
        """Whether the rounding of x alone explains the residual of every equation."""
        ends = np.cumsum([len(part) for part in point.residuals.values()])
        noise = np.split(_ROUNDING * (self._magnitudes @ np.abs(point.x)), ends[:-1])
        return all(
            norm(part, self.weights[name]) <= norm(explained, self.weights[name])
            for (name, part), explained in zip(point.residuals.items(), noise, strict=True)
        )

    def step(self, point: _Iterate, direction: Array) -> tuple[float, _Iterate]:
        if not self.line_search or self.at_rounding(point):
            return super().step(point, direction)
        return backtrack(
            lambda length: self.evaluate(point.x + length * direction),
            lambda trial: trial.residual,
            point,
            -point.residual,
        )

    def _norm(self, residuals: Blocks) -> float:
        return float(np.linalg.norm([norm(v, self.weights[k]) for k, v in residuals.items()]))


def _weights_of(equation: str, size: int, weights: Array | Mapping[str, Array]) -> Array:
    chosen = weights.get(equation, 1.0) if isinstance(weights, Mapping) else weights
    if np.ndim(chosen) < 2 and not sparse.issparse(chosen) and np.size(chosen) not in (1, size):
        raise InputError(
            f"the equation '{equation}' has {size} entries, but there are {np.size(chosen)} "
            "weights; give the weights by equation, as a dict"
        )
    with located(f"the equation '{equation}'"):
        return checked_weights(chosen, size)


def semismooth_newton(
    equations: Callable[[Any], Any],
    derivative: Callable[[Any], Any],
    start: Mapping[str, Array] | Array,
    *,
    weights: Any = 1.0,
    tolerance: float = 1e-9,
    max_iterations: int = 200,
    line_search: bool = False,
) -> Result:
    """Solve `equations(unknowns) = 0`, with a sparse direct solve a step.

    It stops when the residual's L² norm has fallen by the factor `tolerance`, or to its rounding
    error. `weights` are quadrature weights or a mass matrix, for all equations or by name. Full
    steps suit active-set methods, and a cycle ends as `cycled`. Choose `line_search` for smooth
    nonlinearities far from the solution: it backtracks on the residual. The result's fields are
    the unknowns; a plain array is called x.
    """
    (equations, derivative, blocks), log = (
        in_blocks(equations, derivative, start),
        Log(max_iterations),
    )
    system = _BlockSystem(equations, derivative, blocks, weights, line_search)
    log.snapshot = lambda point: system.split(point.x)
    x = np.concatenate(list(blocks.values()))
    outcome = newton(system, x, log, tolerance, stop=lambda _, point: system.at_rounding(point))
    result = log.result(system.split(outcome.point.x), outcome.status)
    result.engine = "scipy"
    if not result.converged:
        advice = "try check_derivative, another start, line_search or more iterations"
        if system.singular:
            advice = f"the Newton matrix of step {result.iterations} is singular"
        result.message = f"stopped at the relative residual {outcome.point.residual:.1e}; {advice}"
    return result
