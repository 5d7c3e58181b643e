"""Control of Stokes flow by a force of bounded length, with Taylor-Hood elements and a P0 control.

Minimise ½‖y − z‖² + α/2 ‖u‖² subject to −Δy + ∇q = f + u, div y = 0, y = 0 on the boundary, and
|u| ≤ 1 at each point. The data are made so that y = curl(sin²πx sin²πy)/π, and u = 2y/max(1, |2y|).
Run it with: ssncompare run stokes_control.py
"""

import numpy as np
import skfem
from numpy import cos, pi, sin
from scipy import sparse
from skfem import ElementTriP0, ElementTriP1, ElementTriP2, ElementVector, MeshTri
from skfem.helpers import dot
from skfem.models import vector_laplace
from skfem.models.general import divergence

import ssncompare

mass = skfem.BilinearForm(lambda u, v, _: dot(u, v))


def exact(x):
    """The velocity y, −Δy and the control."""
    s, c = sin(2 * pi * x), cos(2 * pi * x)
    y = np.array([(1 - c[0]) * s[1], (c[1] - 1) * s[0]]) / 2
    viscous = 2 * pi**2 * np.array([(1 - 2 * c[0]) * s[1], (2 * c[1] - 1) * s[0]])
    return y, viscous, 2 * y / np.maximum(1, 2 * np.hypot(*y))


def build(n, alpha=1e-4):
    mesh = MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
    flow = skfem.Basis(mesh, ElementVector(ElementTriP2()))
    pressure, force = map(flow.with_element, (ElementTriP1(), ElementVector(ElementTriP0())))
    # The state is the velocity inside, and then the pressure, which is fixed at its first node.
    free = flow.complement_dofs(flow.get_dofs())
    nodes = np.hstack([flow.doflocs[:, free], pressure.doflocs[:, 1:]])
    pad = sparse.eye_array(nodes.shape[1], len(free))
    A, M = vector_laplace.assemble(flow)[free][:, free], mass.assemble(flow)[free]
    D = divergence.assemble(flow, pressure)[1:, free]
    y, viscous, u = (flow.project(lambda x, k=k: exact(x)[k]) for k in range(3))
    return ssncompare.Control(
        operator=sparse.block_array([[A, -D.T], [-D, None]]),
        control=pad @ mass.assemble(force, flow)[free],
        load=pad @ M @ (viscous - u),
        target=pad @ (y + 2 * alpha * viscous)[free],
        tracking=pad @ M[:, free] @ pad.T,
        alpha=alpha,
        weights=mass.assemble(force),
        terms=[ssncompare.Ball(1, groups=np.arange(force.N) // 2)],
        points={"control": force.doflocs, "state": nodes},
    )


model = ssncompare.Model(
    build, sizes=[6, 12, 24, 48], max_size={"casadi": 24, "pyomo": 12}, title="Stokes control"
)
