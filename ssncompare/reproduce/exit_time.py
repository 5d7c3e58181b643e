"""The closed form for the double integrator that pays for time and fuel."""

from collections.abc import Iterator
from math import sqrt

from ssncompare.reproduce.comparison import Comparison, solved

_SOURCE = "closed form"
_OBJECTIVE, _TAU = 2 * sqrt(3), 4 / sqrt(3)


def comparisons(quick: bool) -> Iterator[Comparison]:
    on_nodes = 1e-8, "the switches fall on nodes, where the midpoint rule is exact"
    between = 250
    tolerances = {
        256: (on_nodes, on_nodes),
        between: (
            (3 / between**2, "3h²: a switch inside a step loses up to h²/4 of the scaled distance"),
            (4 / between, "4h: a switch can move by a step, at a cost of order h²"),
        ),
    }
    for solver in ("ssn", "casadi"):
        for n, (for_objective, for_tau) in tolerances.items():
            run, where = solved("fuel-and-time", n, solver), f"{solver}, n = {n}"
            quantity = f"fuel-and-time: objective, {where}"
            yield Comparison(_SOURCE, quantity, _OBJECTIVE, run.objective, *for_objective)
            quantity = f"fuel-and-time: tau, {where}"
            yield Comparison(_SOURCE, quantity, _TAU, run.scalars["tau"], *for_tau)
