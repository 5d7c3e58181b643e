"""A user's solver returns the fields that the problem's page defines, also with boundary data.

Each solver here is written from its page. It takes only the grid, the stiffness matrix and the
weights from the problem, and it builds the boundary's data itself.
"""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls
from support import solved

from ssncompare import Result
from ssncompare.study.run.judge import judge

N, VALUE, FLUX, TRANSFER = 6, 3.0, -2.0, 0.5
MODEL = f"""
[domain]
bounds = [[0, 1]]
[boundary]
left = {{ value = {VALUE} }}
right = {{ flux = {FLUX}, transfer = {TRANSFER} }}
[data]
"""
X = np.arange(1, N + 1) / N
TARGET = 3 + np.sin(5 * X)


class Rod:
    """K y = W source + load on the unknown nodes, and y = free + response @ source."""

    def __init__(self, problem):
        self.K, self.w = problem.operator.stiffness.toarray(), problem.operator.weights
        self.load = np.r_[VALUE * N, np.zeros(N - 2), FLUX]
        self.free = np.linalg.solve(self.K, self.load)
        self.response = np.linalg.solve(self.K, np.diag(self.w))

    def controlled(self, control):
        state = self.free + self.response @ control
        return {"state": state, "control": control, "adjoint": self.response @ (TARGET - state)}


def minimise(hessian, load, lower=-np.inf, upper=np.inf):
    """½ xᵀ hessian x − loadᵀx within bounds."""
    root = np.linalg.cholesky(hessian)
    return lsq_linear(root.T, np.linalg.solve(root, load), (lower, upper), "bvls", tol=1e-14).x


def obstacle(rod):
    return {"state": minimise(rod.K, rod.load + rod.w, lower=1.5)}


def with_dual(rod, strain, offset, costs):
    """K u + strainᵀ(costs λ) = load, where λ maximises the dual function."""
    forces, free = strain.T * costs, rod.free + rod.response.sum(axis=1)
    moves = np.linalg.solve(rod.K, forces)
    dual = minimise(forces.T @ moves, forces.T @ free + costs * offset, -1, 1)
    return {"state": free - moves @ dual, "dual": dual[None]}


def bingham(rod):
    slopes = N * (np.eye(N) - np.eye(N, k=-1))
    return with_dual(rod, slopes, np.r_[-N * VALUE, np.zeros(N - 1)], np.full(N, 2 / N))


def friction(rod):
    return with_dual(rod, np.eye(N)[-1:], 0.0, np.array([0.3]))


def elliptic_control(rod):
    weighted = rod.response.T * rod.w
    hessian = weighted @ rod.response + 0.01 * np.diag(rod.w)
    return rod.controlled(minimise(hessian, weighted @ (TARGET - rod.free), upper=6))


def measure_control(rod):
    operator = rod.K / rod.w[:, None]
    adjoint = minimise(rod.K @ operator, rod.K @ (TARGET - rod.free), -0.01, 0.01)
    control = operator @ (TARGET - operator @ adjoint - rod.free)
    return rod.controlled(control * (np.abs(adjoint) > 0.00999999)) | {"adjoint": adjoint}


def minimum_effort(rod):
    """u is a combination of the corners of the cube [−1, 1]ᴺ, whose shares add up to c."""
    root = np.sqrt(rod.w)
    corners = 2.0 * np.array(list(np.ndindex((2,) * N))).T - 1
    matrix = np.vstack([root[:, None] * rod.response @ corners, np.full(2**N, np.sqrt(0.01))])
    shares = nnls(matrix, np.r_[root * (TARGET - rod.free), 0])[0]
    return rod.controlled(corners @ shares) | {"c": shares.sum()}


def minimal_invasion(rod):
    """One well covers the rod, and the dual of min c²/2 + α/2 u² with y ≤ c is solved."""
    plume = rod.response.sum(axis=1)
    rows = np.array([plume / np.sqrt(0.1), -np.ones(N)])
    shares = nnls(np.vstack([rows, rod.free]), np.r_[0, 0, 1.0])[0]
    masses = shares / (1 - rod.free @ shares)
    control, multiplier = -masses @ plume / 0.1, masses / rod.w
    return {
        "state": rod.free + control * plume,
        "adjoint": -rod.response @ multiplier,
        "control": np.array([control]),
        "c": masses.sum(),
        "multiplier": multiplier,
    }


def dirichlet_control(rod):
    """One time step of length 1, with the state VALUE + u at x = 0, where the weight is h/2."""
    step = rod.K + np.diag(rod.w)
    free, unit = np.linalg.solve(step, rod.load), np.linalg.solve(step, N * np.eye(N)[0])
    slope = rod.w @ (unit * (TARGET - free)) + (3 - VALUE) / (2 * N)
    control = slope / (rod.w @ unit**2 + 1 / (2 * N) + 0.1)
    return {"state": (free + control * unit)[None], "control": np.array([[control]])}


Z = 'target = "3 + sin(5*x)"\n'
DATA = {
    obstacle: "source = 1\nlower = 1.5",
    bingham: "source = 1\nyield_stress = 2",
    friction: "source = 1\nfriction = 0.3",
    elliptic_control: Z + "alpha = 0.01\nupper = 6",
    measure_control: Z + "alpha = 0.01",
    minimum_effort: Z + "alpha = 0.01",
    minimal_invasion: 'alpha = 0.1\nwells = ["x > -1"]\none_sided = true',
    dirichlet_control: Z + 'alpha = 0.1\nsteps = "1"\ncontrol_on = "left"',
}


@pytest.mark.parametrize("solver", DATA, ids=lambda solver: solver.__name__)
def test_the_state_of_the_page_is_accepted_and_returned(solver, tmp_path):
    name = solver.__name__.replace("_", "-")
    (model := tmp_path / "rod.toml").write_text(f'problem = "{name}"{MODEL}{DATA[solver]}')
    runs = [solved(model, N, each) for each in ("ssn", "casadi")]
    problem = runs[0].problem
    fields = solver(rod := Rod(problem))
    judged = judge(problem, Result(fields, 1), 0.0)
    assert judged.status == "converged", judged.message
    for run in runs:
        assert run.result.fields["state"] == pytest.approx(fields["state"], abs=1e-5)
    without_boundary_data = fields | {"state": fields["state"] - rod.free}
    assert judge(problem, Result(without_boundary_data, 1), 0.0).status != "converged"


@pytest.mark.parametrize("model", ["measure-control", "minimum-effort"])
def test_a_target_that_the_boundary_data_meet_needs_no_control(model):
    settings = {"boundary": {"all": {"value": 300}}, "target": 300}
    for solver in ("ssn", "casadi"):
        state = solved(model, 8, solver, settings).result.fields["state"]
        assert state == pytest.approx(300, abs=1e-8)
