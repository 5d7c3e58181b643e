"""Neither an offset nor an imaginary part may hide an error in a user's answer."""

import casadi
import numpy as np
import pytest
from scipy import sparse

import ssncompare

RAMP = np.linspace(-1, 1, 12)
SOLUTION = np.maximum(RAMP, 0)


def projection(offset, answer):
    def nlp(problem):
        opti = casadi.Opti()
        x = opti.variable(len(RAMP))
        opti.minimize(casadi.sumsqr(x - offset - RAMP))
        opti.subject_to(x >= offset)
        return opti, {"x": x}

    return model_with(answer, nlp)


def model_with(answer, nlp):
    solvers = {"mine": lambda problem: ssncompare.Result({"x": answer}, 1)}
    return ssncompare.Model(lambda n: None, sizes=[8], solvers=solvers, nlps={"ipopt": nlp})


@pytest.mark.parametrize("offset", [1e8, -1e9])
def test_an_offset_does_not_make_a_solution_constant(offset):
    exact = projection(offset, offset + SOLUTION)
    assert "constant" not in ssncompare.solve(exact, solver="mine").message
    found = ssncompare.solve(exact, solver="ipopt").fields["x"]
    assert np.abs(found - offset - SOLUTION).max() < 1e-5
    for factor in (0, 1.001):
        with pytest.raises(ssncompare.SolveError, match="stationarity"):
            ssncompare.solve(projection(offset, offset + factor * SOLUTION), solver="mine")


@pytest.mark.parametrize("n", [30, 300])
def test_rounding_does_not_make_a_constant_solution_vary(n):
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    conductivity = sparse.diags_array(n * np.random.default_rng(n).uniform(1, 3, n - 1))
    matrix = difference.T @ conductivity @ difference + sparse.eye_array(n) / n

    def nlp(problem):
        opti = casadi.Opti()
        x = opti.variable(n)
        energy = casadi.dot(x, ssncompare.casadi_matrix(matrix) @ x) / 2
        opti.minimize(energy - 3 * casadi.sum1(x) / n)
        return opti, {"x": x}

    answer = 3 + 1e-7 * np.sin(np.arange(n))
    assert ssncompare.solve(model_with(answer, nlp), solver="mine").objective == pytest.approx(-4.5)


def test_a_barrier_does_not_make_a_constant_solution_vary():
    def nlp(problem):
        opti = casadi.Opti()
        x = opti.variable(len(RAMP))
        # On half of the entries the bound is active with the multiplier 0.
        opti.minimize(casadi.sumsqr(x - 3 + SOLUTION))
        opti.subject_to(x >= 3)
        return opti, {"x": x}

    model = model_with(np.full(len(RAMP), 3.0), nlp)
    for solver in ("mine", "ipopt"):
        assert np.abs(ssncompare.solve(model, solver=solver).fields["x"] - 3).max() < 1e-4


def test_an_imaginary_part_is_refused_unless_it_is_rounding():
    with pytest.raises(ssncompare.InputError, match="imaginary parts"):
        ssncompare.solve(projection(0, SOLUTION + 1j), solver="mine")
    found = ssncompare.solve(projection(0, SOLUTION + 1e-16j), solver="mine")
    assert found.objective == pytest.approx(np.sum((SOLUTION - RAMP) ** 2))
