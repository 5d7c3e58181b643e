"""Control of the heat equation, with P1 elements, their mass matrix, and the implicit Euler method.

Minimise ½‖y − z‖² + α/2 ‖u‖² over (−1, 1) × (0, 1), subject to ∂y/∂t − Δy = f + u and u ≤ upper.
Without the bound, this is mpdist2 of the OPTPDE collection, after Güttel and Pearson, which has the
objective 21.4409104. The source f makes up for what the bound cuts off, so y is the same with it.
Run it with: ssncompare run heat_control.py
"""

import numpy as np
from numpy import e, exp, pi
from skfem import Basis, ElementLineP0, ElementLineP1, MeshLine
from skfem.models import laplace, mass

import ssncompare


def exact(x, t, alpha):
    """The state, the target, and the control without its bound."""
    mode, decay, adjoint = np.cos(pi * x / 2), pi**2 / 4, e - exp(t)
    state = (e / decay - exp(t) / (1 + decay)) / alpha
    return state * mode, (state + exp(t) + decay * adjoint) * mode, adjoint / alpha * mode


def build(n, alpha=0.05, upper=20.0):
    states = Basis(MeshLine(np.linspace(-1, 1, n + 1)), ElementLineP1())
    controls = states.with_element(ElementLineP0())
    free, times = states.complement_dofs(states.get_dofs()), np.arange(1, n + 1)[:, None] / n
    nodes, centres = states.doflocs[0, free], controls.doflocs[0]
    M, B = mass.assemble(states)[free][:, free], mass.assemble(controls, states)[free]
    return ssncompare.Control(
        mass=M,
        operator=laplace.assemble(states)[free][:, free],
        control=B,
        load=np.maximum(exact(centres, times, alpha)[2] - upper, 0) @ B.T,
        initial=exact(nodes, 0, alpha)[0],
        steps=n,
        target=exact(nodes, times, alpha)[1],
        tracking=M,
        alpha=alpha,
        weights=mass.assemble(controls),
        terms=[ssncompare.Bounds(upper=upper)],
        points={"control": centres, "state": nodes},
        prolongation=np.eye((n + 1) // 2)[np.arange(n) // 2],
    )


model = ssncompare.Model(build, sizes=[16, 32, 64, 128], title="Heat control")
