"""Obstacle problems from the CUTEst, COPS and PETSc collections."""

from collections.abc import Iterator

import numpy as np

from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.reproduce.comparison import Comparison, printed, solved

_TORSION = [
    ("CUTEst TORSIONA", 21, "-0.41611"),
    ("CUTEst TORSIONA", 31, "-0.41740"),
    ("CUTEst TORSIONA", 121, "-0.41842"),
    ("COPS torsion", 51, "-0.418087"),
]
_HEMISPHERE = {8: "1.334e-2", 32: "5.747e-3"}


def comparisons(quick: bool) -> Iterator[Comparison]:
    for source, n, digits in _TORSION:
        objective = solved("torsion", n, "ssn").objective
        yield printed(source, f"torsion: objective, n = {n}", digits, objective)
    for n, digits in _HEMISPHERE.items():
        run = solved("hemisphere", n, "ssn")
        assert isinstance(run.problem, Obstacle)
        exact = run.problem.interior_values(run.problem.model.exact.state)
        error = np.abs(run.result.fields["state"] - exact).max()
        quantity = f"hemisphere: largest nodal error, n = {n}"
        yield printed("PETSc SNES example 9", quantity, digits, error)
