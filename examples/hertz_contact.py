"""Hertz contact in plane strain and SI units: a rigid cylinder is pressed into a block of steel.

Half of the block is meshed, with P2 elements that are graded towards the contact. For the force P
per length and E* = E/(1 − ν²), Hertz gives the half-width a = √(4PR/(πE*)) and the pressure
2P/(πa) √(1 − x²/a²). The field `multiplier_0` holds the contact forces at the nodes of the top.
Run it with: ssncompare run hertz_contact.py
"""

import numpy as np
from scipy import sparse
from skfem import Basis, BilinearForm, ElementTriP2, ElementVector, MeshTri
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import ssncompare

YOUNG, POISSON, RADIUS, SIDE = 210e9, 0.3, 0.05, 0.02


def block(n):
    """The basis, and its unknowns: the bottom is clamped, and x = 0 is a plane of symmetry."""
    axis = SIDE * np.linspace(0, 1, n + 1) ** 3
    basis = Basis(MeshTri.init_tensor(axis, -axis[::-1]), ElementVector(ElementTriP2()))
    bottom, mirror = basis.get_dofs(lambda x: x[1] == -SIDE), basis.get_dofs(lambda x: x[0] == 0)
    return basis, basis.complement_dofs(bottom.all(), mirror.all("u^1"))


def build(n, depth=2e-5):
    basis, free = block(n)
    top = basis.get_dofs(lambda x: x[1] == 0).all("u^2")
    vertical = sparse.eye_array(basis.N, format="csr")[top][:, free]
    cylinder = basis.doflocs[0, top] ** 2 / (2 * RADIUS) - depth
    return ssncompare.Energy(
        hessian=linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)[free][:, free],
        load=0,
        terms=[ssncompare.Bounds(upper=cylinder, of=vertical)],
        weights=BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)[free][:, free],
        h=SIDE / n,
        points=basis.doflocs[:, free],
    )


model = ssncompare.Model(build, sizes=[6, 12, 24, 48], title="Hertz contact in plane strain")
