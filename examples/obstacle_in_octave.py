"""A solver in MATLAB's language, checked by a Pyomo model: a string over an obstacle.

Run it with: ssncompare run obstacle_in_octave.py
For MATLAB, the command is ["matlab", "-batch", "active_set('{input}', '{output}')"].
"""

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import ssncompare


def build(n):
    x = np.arange(1, n) / n
    stiffness = n * sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
    return {"K": stiffness, "f": np.full(n - 1, -4 / n), "psi": -0.1 - (x - 0.4) ** 2}


def nlp(problem):
    model, nodes = pyo.ConcreteModel(), range(len(problem["f"]))
    model.u = u = pyo.Var(nodes, bounds=lambda _, i: (problem["psi"][i], None))
    force = ssncompare.pyomo_product(problem["K"], u)
    model.energy = pyo.Objective(expr=sum(u[i] * (force[i] / 2 - problem["f"][i]) for i in nodes))
    return model


octave = ssncompare.Command(["octave-cli", "--eval", "active_set('{input}', '{output}')"])
model = ssncompare.Model(build, sizes=[16, 32, 64], solvers={"pdas": octave}, nlps={"pyomo": nlp})
