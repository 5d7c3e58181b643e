"""Control of Stokes flow by a force of bounded length, with Taylor-Hood elements and a P0 control.

Minimise ½‖y − z‖² + α/2 ‖u‖² subject to −Δy + ∇q = f + u, div y = 0, y = 0 on the boundary, and
|u| ≤ 1 at each point. The data are made so that y = curl(sin²πx sin²πy)/π, and u = 2y/max(1, |2y|).
Run it with: ssncompare run stokes_control.py
"""

import numpy as np
from numpy import cos, pi, sin
from scipy import sparse
from skfem import Basis, BilinearForm, ElementTriP0, ElementTriP1, ElementTriP2, ElementVector
from skfem import MeshTri
from skfem.helpers import dot
from skfem.models import vector_laplace
from skfem.models.general import divergence

import ssncompare

mass = BilinearForm(lambda u, v, _: dot(u, v))


def exact(x):
    """The velocity y, −Δy and the control."""
    s, c = sin(2 * pi * x), cos(2 * pi * x)
    y = np.array([(1 - c[0]) * s[1], (c[1] - 1) * s[0]]) / 2
    viscous = 2 * pi**2 * np.array([(1 - 2 * c[0]) * s[1], (2 * c[1] - 1) * s[0]])
    return y, viscous, 2 * y / np.maximum(1, 2 * np.hypot(*y))


def build(n, alpha=1e-4):
    flow = Basis(
        MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2), ElementVector(ElementTriP2())
    )
    pressure, force = (
        flow.with_element(ElementTriP1()),
        flow.with_element(ElementVector(ElementTriP0())),
    )
    # The state is the velocity inside, and then the pressure, which is fixed at its first node.
    free = flow.complement_dofs(flow.get_dofs())
    D = divergence.assemble(flow, pressure)[1:, free]
    A, M = (form.assemble(flow)[free][:, free] for form in (vector_laplace, mass))
    pad = sparse.eye_array(len(free) + D.shape[0], len(free))
    y, viscous, u = (flow.project(lambda x, k=k: exact(x)[k]) for k in range(3))
    return ssncompare.Control(
        operator=sparse.block_array([[A, -D.T], [-D, None]]),
        control=pad @ mass.assemble(force, flow)[free],
        load=pad @ (mass.assemble(flow) @ (viscous - u))[free],
        target=pad @ (y + 2 * alpha * viscous)[free],
        tracking=pad @ M @ pad.T,
        alpha=alpha,
        weights=mass.assemble(force),
        terms=[ssncompare.Ball(1, groups=np.arange(force.N) // 2)],
        points={
            "control": force.doflocs,
            "state": np.c_[flow.doflocs[:, free], pressure.doflocs[:, 1:]],
        },
    )


model = ssncompare.Model(build, sizes=[4, 8, 16, 32], title="Stokes control with |u| ≤ 1")
