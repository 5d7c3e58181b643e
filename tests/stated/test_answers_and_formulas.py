"""Answers of the wrong type, empty lists in a model, and the objective that a report prints."""

import numpy as np
import pytest

import ssncompare
from ssncompare.model.schema import validate
from ssncompare.problems.pde_control.data import ParabolicData
from ssncompare.problems.pde_control.formulas import latex_of

LOAD = np.array([1.0, -2.0, 3.0])


def solve_with(fields):
    model = ssncompare.Model(
        lambda n: ssncompare.Energy(2 * np.eye(3), LOAD, weights=1),
        sizes=[4],
        solvers={"mine": lambda problem: ssncompare.Result(fields, 1)},
    )
    return ssncompare.solve(model, solver="mine")


def test_a_right_real_part_does_not_excuse_an_imaginary_one():
    with pytest.raises(ssncompare.InputError, match="'x' has imaginary parts"):
        solve_with({"x": LOAD / 2 + 0.1j})


def test_a_complex_answer_to_a_built_in_problem_is_refused():
    def solver(problem):
        return ssncompare.Result({"control": np.full(problem.unknowns, 1j)}, 1)

    model = ssncompare.Model("sparse-control", solvers={"mine": solver})
    with pytest.raises(ssncompare.InputError, match="'control' has imaginary parts"):
        ssncompare.solve(model, n=4, solver="mine")


def test_the_imaginary_rounding_error_of_an_fft_is_dropped():
    x = solve_with({"x": LOAD / 2 + 1e-16j}).fields["x"]
    assert x.dtype == float and np.array_equal(x, LOAD / 2)


def test_fields_without_names_are_refused():
    with pytest.raises(TypeError, match="fields must be a dict of arrays"):
        solve_with(LOAD / 2)


@pytest.mark.parametrize("key", ["actuators", "sensors", "observed_on"])
def test_an_empty_list_is_called_empty(key):
    with pytest.raises(ssncompare.InputError, match=f"{key}: the list is empty"):
        validate(ParabolicData, {"target": 1, "alpha": 1, key: []})


def test_the_printed_objective_integrates_all_but_the_final_term_over_time():
    keys = {"target": 1, "final_target": 2, "alpha": 1, "actuators": [1], "region": "x < 0.5"}
    objective, constraints = latex_of(validate(ParabolicData, keys))
    running, final = objective.split(r"\right) dt")
    assert r"\int_0^T" in running and r"\|y - z\|" in running and r"\alpha" in running
    assert final == r" + \frac{1}{2}\|y(T) - z_T\|^2"
    assert r"\chi \sum_j u_j b_j" in constraints


@pytest.mark.parametrize("name", ["mixed-constraint", "state-constrained-control"])
def test_the_control_alone_is_judged_under_bounds_on_the_state(name):
    control = ssncompare.solve(name, n=12, solver="casadi").fields["control"]

    def solve_scaled(factor):
        def mine(problem):
            return ssncompare.Result({"control": factor * control[problem.space.interior]}, 1)

        model = ssncompare.Model(name, solvers={"mine": mine})
        return ssncompare.solve(model, n=12, solver="mine")

    assert solve_scaled(1).status == "converged"
    with pytest.raises(ssncompare.SolveError, match=r"may be 1\.0e-04 of its variation"):
        solve_scaled(1 - 1e-4)
