"""A slice of the random statements of `make stress`, and checks that it notices a fault."""

import numpy as np
import pytest
from stress import statement_trial
from stress.statement_trial import run_statement
from stress.statements import drawn_statement

import ssncompare


@pytest.mark.parametrize("index", range(10, 22))
def test_a_slice_of_the_random_statements(index):
    assert run_statement(0, index).faults == []


def test_an_answer_that_depends_on_the_units_counts_as_wrong(monkeypatch):
    def with_a_forgotten_unit(seed, *, plain_units=False):
        drawn = drawn_statement(seed, plain_units=plain_units)
        return drawn._replace(units=drawn.units._replace(field=1.001 * drawn.units.field))

    monkeypatch.setattr(statement_trial, "drawn_statement", with_a_forgotten_unit)
    (fault,) = run_statement(0, 6).faults
    assert fault.wrong and "with the units" in fault.text


def test_ipopt_solves_a_statement_with_more_equations_than_unknowns():
    pinned = ssncompare.Bounds([1, 2, 3], [1, 2, 3], of=np.array([[1.0, 0], [0, 1], [1, 1]]))
    model = ssncompare.Model(
        lambda _: ssncompare.Energy(np.eye(2), np.ones(2), [pinned], weights=1), sizes=[1]
    )
    assert ssncompare.solve(model, solver="casadi").fields["x"] == pytest.approx([1, 2])
