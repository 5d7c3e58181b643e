"""Maurer and Mittelmann's Dirichlet control, as the Maros and Mészáros collection has it."""

from collections.abc import Iterator

from ssncompare.problems.pde_control.problem import EllipticControl
from ssncompare.reproduce.comparison import Comparison, solved


def comparisons(quick: bool) -> Iterator[Comparison]:
    run = solved("maurer-mittelmann-dirichlet", 100, "ssn-nested")
    problem = run.problem
    assert isinstance(problem, EllipticControl)
    yield Comparison(
        "Maros and Mészáros",
        "CONT-100: objective, less the constant ½‖z‖²",
        -4.6443979,
        run.objective - problem.tracking_weights @ problem.full_target**2 / 2,
        1e-6,
        "The collection is a set of text files. Rounding the linear coefficients to six digits "
        "moves the optimum by up to 8e-7, depending on how ties are rounded.",
    )
