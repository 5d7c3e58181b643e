"""The formulas of an exit-time problem, checked, with their exact derivatives."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from ssncompare.arrays import Array
from ssncompare.errors import InputError, located
from ssncompare.model.derivatives import expression, vectorised
from ssncompare.model.formula import Formula


class Formulas:
    """The dynamics b(x, u) = a(x) + B(x) u, the running cost f(x) and the terminal function g(x).

    States, controls and adjoints have one row a point, and so have the results.
    """

    def __init__(
        self, dynamics: tuple[Formula, ...], running_cost: Formula, terminal: tuple[Formula, ...]
    ) -> None:
        self.state_names = [f"x{i + 1}" for i in range(len(dynamics))]
        self.control_names = _control_names(dynamics)
        x, u = sympy.symbols(self.state_names), sympy.symbols(self.control_names)
        b = [_read(f"dynamics[{i}]", entry, x + u) for i, entry in enumerate(dynamics)]
        f = _read("running_cost", running_cost, x)
        g = [_read(f"terminal[{i}]", entry, x) for i, entry in enumerate(terminal)]
        gain = _gain(b, u)
        drift = [entry.subs(dict.fromkeys(u, 0)) for entry in b]
        p, mu = sympy.symbols(f"p:{len(b)}"), sympy.symbols(f"mu:{len(g)}")
        slope = _jacobian([f + _dot(p, b)], x)[0]
        self._values = vectorised([[a, *row] for a, row in zip(drift, gain, strict=True)], x)
        self._cost = vectorised(f, x)
        self._slopes = vectorised(_jacobian([*b, f], x), x + u)
        self._curvatures = vectorised(_jacobian(slope, x + u), [*x, *u, *p])
        self._terminal = vectorised([[entry, *_jacobian([entry], x)[0]] for entry in g], x)
        normal = _jacobian([_dot(mu, g)], x)[0]
        self._terminal_curvature = vectorised(_jacobian(normal, x), [*x, *mu])

    def drift_and_gain(self, states: Array) -> tuple[Array, Array]:
        """a and B."""
        table = self._values(*states.T)
        return table[..., 0], table[..., 1:]

    def velocity(self, states: Array, controls: Array) -> Array:
        drift, gain = self.drift_and_gain(states)
        return drift + np.einsum("kij,kj->ki", gain, controls)

    def running_cost(self, states: Array) -> Array:
        return self._cost(*states.T)

    def slopes(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """∂b/∂x and ∂f/∂x."""
        table = self._slopes(*states.T, *controls.T)
        return table[:, :-1], table[:, -1]

    def curvatures(self, states: Array, controls: Array, adjoints: Array) -> tuple[Array, Array]:
        """∂²H/∂x² and ∂²H/∂x∂u, for H = f + p·b."""
        table = self._curvatures(*states.T, *controls.T, *adjoints.T)
        return table[..., : states.shape[1]], table[..., states.shape[1] :]

    def terminal(self, states: Array) -> tuple[Array, Array]:
        """g and ∂g/∂x, at one state or at several."""
        table = self._terminal(*states.T)
        return table[..., 0], table[..., 1:]

    def terminal_curvature(self, state: Array, multiplier: Array) -> Array:
        """∂²(μ·g)/∂x² at one state."""
        return self._terminal_curvature(*state, *multiplier)

    def fastest_rate(self, states: Array, controls: Array, least: float = 0.0) -> float:
        """The largest modulus of an eigenvalue of ∂b/∂x where that is finite, or else `least`."""
        jacobians = self.slopes(states, controls)[0]
        bounds = np.abs(jacobians).sum(axis=2).max(axis=1)
        candidates = jacobians[np.isfinite(bounds) & (bounds > least)]
        return float(np.abs(np.linalg.eigvals(candidates)).max(initial=least))


differentiated = lru_cache(maxsize=8)(Formulas)
"""All the grids of a model share one `Formulas`."""


def _control_names(dynamics: Sequence[Formula]) -> list[str]:
    used = {name for entry in dynamics for name in entry.variables if re.fullmatch(r"u\d+", name)}
    names = [f"u{j + 1}" for j in range(len(used))]
    if not used or used != set(names):
        raise InputError(
            "data.dynamics: the controls must be named u1, u2, … without a gap, "
            f"but the formulas use {', '.join(sorted(used)) or 'none of these'}"
        )
    return names


def _read(key: str, formula: Formula, symbols: Sequence[Any]) -> Any:
    with located(f"data.{key}"):
        formula.require_variables([symbol.name for symbol in symbols])
        result = expression(formula, symbols)
        if result.has(sympy.zoo, sympy.nan, sympy.I):
            raise InputError(f"the formula {formula} is nowhere a finite real number")
    return result


def _gain(dynamics: Sequence[Any], controls: Sequence[Any]) -> list[list[Any]]:
    """∂b/∂u. If it depended on u, stationary controls would not minimise the Hamiltonian."""
    gain = _jacobian(dynamics, controls)
    for i, row in enumerate(gain):
        for control, entry in zip(controls, row, strict=True):
            if entry.has(*controls):
                raise InputError(
                    f"data.dynamics[{i}]: {control} enters nonlinearly, but the dynamics must have "
                    "the form a(x) + B(x) u; make the nonlinear term the control, or make "
                    f"{control} a state and control its rate"
                )
    return gain


def _jacobian(expressions: Sequence[Any], symbols: Sequence[Any]) -> list[list[Any]]:
    return [[entry.diff(symbol) for symbol in symbols] for entry in expressions]


def _dot(symbols: Sequence[Any], expressions: Sequence[Any]) -> Any:
    return sympy.Add(*(a * b for a, b in zip(symbols, expressions, strict=True)))
