"""Further starts, and the second opinion that tells two local minima from a fault."""

import numpy as np
import pytest
from support import solved

import ssncompare
from ssncompare.model.schema import NewtonOptions
from ssncompare.problems.builtin import Start
from ssncompare.problems.exit_time.ssn import ssn

# The rotor passes (0, 1) once a turn.
ROTOR = {"dynamics": ["-x2", "x1 + u1"], "start": [1, 0], "terminal": ["x1", "x2 - 1"]}
ROTOR |= {"gamma": 0.05, "delta": 1}
# From inside a ring, the way to its farthest point is stationary, but no minimum.
RING = {"dynamics": ["u1", "u2"], "start": [0.5, 0], "terminal": ["x1^2 + x2^2 - 1"], "delta": 0}


def a_turn_late(problem):
    angles = 2.5 * np.pi * problem.nodes
    guess = {"tau": angles[-1], "state": np.c_[np.cos(angles), np.sin(angles)]}
    start = Start(guess | {"control": np.zeros((problem.n, 1))}, problem)
    return ssn(problem.started_from(start), NewtonOptions())


def the_far_way(problem):
    fields = {"tau": 1.5, "state": np.outer(0.5 - 1.5 * problem.nodes, [1, 0])}
    fields |= {"control": np.tile([-1.0, 0], (problem.n, 1)), "multiplier": np.array([-0.5])}
    return ssncompare.Result(fields | {"adjoint": -fields["control"]}, 1)


@pytest.mark.parametrize(
    ("solver", "data", "opinion", "words"),
    [
        (a_turn_late, ROTOR, "confirms", "two local minima, and casadi's is better"),
        (the_far_way, RING, "improves", "that is no minimum"),
    ],
)
def test_a_second_opinion_explains_a_disagreement(solver, data, opinion, words, tmp_path):
    model = ssncompare.Model("pendulum", solvers={"mine": solver}, data=data)
    study = ssncompare.run(model, sizes=[48], solvers=["mine", "casadi"], out=tmp_path)
    assert not study.ok
    assert study.runs["second_opinion"].tolist() == [opinion, ""]
    assert all(words in message for message in study.runs["message"])
    assert words in (tmp_path / "runs.csv").read_text(encoding="utf-8")


def test_the_work_of_other_starts_is_reported_apart():
    run = solved("pendulum", 48)
    row = run.record().row
    assert row["other_starts"] >= 3 and row["other_start_steps"] > row["iterations"]
    assert row["other_start_seconds"] > 0
    assert row["iterations"] == run.result.history[-1].iteration
    assert "other_starts" not in solved("torsion", 8).record().row


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
def test_a_further_start_leaves_a_stationary_point_of_a_semilinear_problem(solver):
    """With A y + N(y) = u unstable at 0, a large state of either sign needs no control."""
    settings = {"domain.bounds": [[0, 1]], "nonlinearity": "s^3 - 30*s", "alpha": 1}
    settings |= {"target": "8*sin(pi*x)", "lower": None, "upper": None, "beta": 0}
    run = solved("semilinear-control", 40, solver, settings)
    # One mode: π² − 30 + 3a²/4 = 0 gives the amplitude a = 5.2.
    assert run.result.fields["state"].max() == pytest.approx(5.2, rel=0.1)
