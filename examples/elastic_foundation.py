"""A string that sags onto an elastic bed: your own matrices and your own loop, checked by Pyomo.

Minimise ∫ ½ u'² − f u + κ/2 max(0, −u − gap)² on (0, 1), with u = 0 at both ends.
Run it with: ssncompare run elastic_foundation.py
"""

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ssncompare


class Foundation(ssncompare.Problem):
    def __init__(self, n, stiffness=1e3, gap=0.05):
        self.h, self.unknowns = 1 / n, n - 1
        self.stiffness, self.gap = stiffness, gap
        self.x = np.arange(1, n) / n
        self.load = -4 * self.x
        second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
        self.laplacian = n**2 * second.tocsc()

    def indentation(self, u):
        return np.maximum(0, -u - self.gap)

    def force(self, u):
        return self.laplacian @ u - self.load - self.stiffness * self.indentation(u)

    def objective(self, fields):
        u = fields["u"]
        bed = self.stiffness / 2 * np.sum(self.indentation(u) ** 2)
        return self.h * (u @ (self.laplacian @ u / 2 - self.load) + bed)

    def residual(self, fields):
        return np.linalg.norm(self.force(fields["u"])) / np.linalg.norm(self.load)

    def compared(self, fields):
        return ssncompare.Sample(fields["u"], np.full(self.unknowns, self.h), self.x)


def newton(problem):
    u, history = np.zeros(problem.unknowns), []
    for step in range(50):
        history.append(ssncompare.Step(step, problem.residual({"u": u})))
        if history[-1].residual < 1e-9:
            return ssncompare.Result({"u": u}, step, history=history)
        bed = sparse.diags_array(problem.stiffness * (problem.indentation(u) > 0))
        u = u - spsolve(problem.laplacian + bed, problem.force(u))
    return ssncompare.Result({"u": u}, 50, ssncompare.Status.MAX_ITERATIONS, history=history)


def nlp(problem):
    model, nodes = pyo.ConcreteModel(), range(problem.unknowns)
    model.u = u = pyo.Var(nodes, initialize=0)
    # The indentation is a variable of its own, which makes the problem smooth.
    model.depth = depth = pyo.Var(nodes, initialize=0)
    model.contact = pyo.Constraint(nodes, rule=lambda _, i: u[i] + depth[i] >= -problem.gap)
    bending = ssncompare.pyomo_product(problem.laplacian, u)
    # The weight h is left out, so that the gradient does not shrink as the grid is refined.
    model.energy = pyo.Objective(
        expr=sum(u[i] * (bending[i] / 2 - problem.load[i]) for i in nodes)
        + sum(problem.stiffness / 2 * depth[i] ** 2 for i in nodes)
    )
    return ssncompare.PyomoNlp(model, lambda solution: {"u": solution.value(u)})


model = ssncompare.Model(
    Foundation,
    title="A string on an elastic foundation",
    sizes=[32, 64, 128, 256],
    solvers={"ssn": newton},
    nlps={"pyomo": nlp},
)
