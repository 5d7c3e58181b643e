"""Bounded control of Poisson's equation, with a P1 state and a P0 control.

Minimise ½‖y − z‖² + α/2 ‖u‖² subject to −Δy = f + u, y = 0 on the boundary, and −4 ≤ u ≤ 6.
The data are made so that y = sin πx sin πy, and u is 10 sin 2πx sin πy cut off at the bounds.
Run it with: ssncompare run poisson_control.py
"""

import numpy as np
from numpy import pi, sin
from scipy import sparse, spatial
from skfem import Basis, ElementTriP0, ElementTriP1, MeshTri
from skfem.models import laplace, mass

import ssncompare


def exact(x):
    """The state, the adjoint divided by α, and the control."""
    wave = 10 * sin(2 * pi * x[0]) * sin(pi * x[1])
    return sin(pi * x[0]) * sin(pi * x[1]), wave, np.clip(wave, -4, 6)


def cells(n):
    return Basis(MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2), ElementTriP0(), intorder=2)


def build(n, alpha=1e-3):
    controls, coarse = cells(n), cells((n + 1) // 2)
    states = controls.with_element(ElementTriP1())
    free = states.complement_dofs(states.get_dofs())
    M, B = mass.assemble(states)[free][:, free], mass.assemble(controls, states)[free]
    y, wave, _ = exact(states.doflocs[:, free])
    nearest = spatial.KDTree(coarse.doflocs.T).query(controls.doflocs.T)[1]
    return ssncompare.Control(
        operator=laplace.assemble(states)[free][:, free],
        control=B,
        load=2 * pi**2 * M @ y - B @ exact(controls.doflocs)[2],
        target=y + 5 * pi**2 * alpha * wave,
        tracking=M,
        alpha=alpha,
        weights=mass.assemble(controls),
        terms=[ssncompare.Bounds(-4, 6)],
        points={"control": controls.doflocs, "state": states.doflocs[:, free]},
        prolongation=sparse.eye_array(coarse.N, format="csr")[nearest],
    )


def errors(problem, fields):
    u = fields["control"] - exact(problem.points["control"])[2]
    y = fields["state"] - exact(problem.points["state"])[0]
    return {"control": np.sqrt(u @ problem.weights @ u), "state": np.sqrt(y @ problem.tracking @ y)}


model = ssncompare.Model(build, sizes=[8, 16, 32, 64], errors=errors, title="Poisson control")
