"""Solving and judging a user's statement in the test's own process."""

import runpy
from functools import cache

import numpy as np
from processes import ROOT
from scipy import sparse

import ssncompare
from ssncompare.study.plan.user_model import load_user_model
from ssncompare.study.run.solving import solve_and_judge


@cache
def example(name):
    """The names that the file defines."""
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def attempt(build, n=1, solver="ssn", **settings):
    """The judged run, whatever its status. `build` may be a statement, and `solver` a function."""
    function = build if callable(build) else lambda n: build
    own = {} if isinstance(solver, str) else {"own": solver}
    model = ssncompare.Model(function, sizes=[n], solvers=own)
    case = load_user_model(model, settings, None, ["own" if own else solver])
    return solve_and_judge(case, case.solvers[0], n)


def solved(build, n=1, solver="ssn", **settings):
    run = attempt(build, n, solver, **settings)
    assert run.status == "converged", f"{solver} at n = {n}: {run.status}: {run.message}"
    return run


def claimed(statement, **fields):
    """The judged run of a solver that returns these fields."""
    return attempt(statement, 1, lambda _: ssncompare.Result(fields, 1))


def string(size):
    """The nodes, the stiffness matrix and the mass matrix of P1 elements inside (0, 1)."""
    h, pattern = 1 / (size + 1), {"offsets": [-1, 0, 1], "shape": (size, size), "format": "csr"}
    stiffness = sparse.diags_array([-1 / h, 2 / h, -1 / h], **pattern)
    mass = sparse.diags_array([h / 6, 2 * h / 3, h / 6], **pattern)
    return h * np.arange(1, size + 1), stiffness, mass
