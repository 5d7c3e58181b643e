"""The closed form of the double integrator's fastest transfer from rest to rest."""

from collections.abc import Iterator

from ssncompare.problems.time_optimal.problem import TimeOptimal
from ssncompare.reproduce.comparison import Comparison, solved

# An odd n puts the switch inside a step. With an even one the scheme would be exact.
_N = 255
_NOTE = "the scheme is of second order, so the tolerance is 2/n²"


def comparisons(quick: bool) -> Iterator[Comparison]:
    run = solved("double-integrator", _N, "ssn")
    assert isinstance(run.problem, TimeOptimal)
    (switches,) = run.problem.switching_times(run.result.fields)
    rows = [("final time", 2.0, run.objective), ("switching time", 1.0, switches.item())]
    for name, exact, computed in rows:
        quantity = f"double-integrator: {name}, n = {_N}"
        yield Comparison("closed form", quantity, exact, computed, 2 / _N**2, _NOTE)
