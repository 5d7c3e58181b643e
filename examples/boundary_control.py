"""Bounded Neumann boundary control, with ssncompare's grid and Newton loop, checked by CasADi.

Minimise ½‖y − z‖² + α/2 ∮u² subject to −Δy + y = 0, ∂y/∂n = u and |u| ≤ 1.
Run it with: ssncompare run boundary_control.py
"""

import casadi
import numpy as np
from scipy import sparse

import ssncompare


class BoundaryControl(ssncompare.Problem):
    def __init__(self, n, alpha=1e-2):
        self.box = box = ssncompare.Box(n)
        self.h, self.unknowns, self.alpha = box.h, box.size, alpha
        self.target = np.sin(np.pi * box.points[:, 0]) * box.points[:, 1] + 1
        self.edge_weights = box.boundary_weights()
        self.trace = sparse.eye_array(box.size, format="csr")[box.boundary]
        # Dividing by the weights turns matrices into operators on functions: A y = B u.
        inverse_mass = sparse.diags_array(1 / box.weights)
        self.A = inverse_mass @ box.stiffness() + sparse.eye_array(box.size)
        self.B = inverse_mass @ self.trace.T @ sparse.diags_array(self.edge_weights)
        self.weights = {"state": box.weights, "adjoint": box.weights, "control": self.edge_weights}

    def equations(self, x):
        return {
            "state": self.A @ x["y"] - self.B @ x["u"],
            "adjoint": self.A @ x["p"] + x["y"] - self.target,
            "control": x["u"] - np.clip(self.trace @ x["p"] / self.alpha, -1, 1),
        }

    def derivative(self, x):
        inactive = np.abs(self.trace @ x["p"]) < self.alpha
        return {
            ("state", "y"): self.A,
            ("state", "u"): -self.B,
            ("adjoint", "y"): 1,
            ("adjoint", "p"): self.A,
            ("control", "u"): 1,
            ("control", "p"): sparse.diags_array(inactive / -self.alpha) @ self.trace,
        }

    def objective(self, x):
        misfit = self.box.norm(x["y"] - self.target)
        return misfit**2 / 2 + self.alpha / 2 * self.edge_weights @ x["u"] ** 2

    def residual(self, x):
        # The target and the bounds are of order one, so these norms need no further scaling.
        return {k: np.sqrt(self.weights[k] @ v**2) for k, v in self.equations(x).items()}

    def compared(self, x):
        return ssncompare.Sample(x["u"], self.edge_weights, self.box.points[self.box.boundary])

    def pictures(self, result):
        return [self.box.picture("state y", result.fields["y"])]


def newton(problem):
    zero = np.zeros(problem.box.size)
    start = {"y": zero, "p": zero, "u": problem.trace @ zero}
    return ssncompare.semismooth_newton(
        problem.equations, problem.derivative, start, weights=problem.weights
    )


def nlp(problem):
    nlp, weights = ssncompare.CasadiNlp(), problem.box.weights
    y = nlp.variable(problem.box.size)
    u = nlp.variable(len(problem.edge_weights), lower=-1, upper=1)
    # IPOPT's tolerance is absolute, so the control's gradient must not shrink with α or h.
    scale = problem.alpha * problem.h
    misfit = casadi.dot(weights, (y - problem.target) ** 2)
    nlp.objective = (misfit + problem.alpha * casadi.dot(problem.edge_weights, u**2)) / 2 / scale
    A, B = ssncompare.casadi_matrix(problem.A), ssncompare.casadi_matrix(problem.B)
    state = nlp.constrain(casadi.DM(weights) * (A @ y - B @ u))
    nlp.fields = lambda s: {"y": s.value(y), "u": s.value(u), "p": scale * s.multipliers(state)}
    return nlp


model = ssncompare.Model(
    BoundaryControl,
    title="Bounded Neumann boundary control",
    sizes=[8, 16, 32, 64],
    solvers={"ssn": newton},
    nlps={"casadi": nlp},
)
