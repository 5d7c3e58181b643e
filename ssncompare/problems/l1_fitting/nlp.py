"""The dual problem as a quadratic program: minimise ‖K*p‖²/(2α) − (p, y) subject to |p| ≤ 1."""

import math

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields, Mask, Sparse
from ssncompare.linalg.tensor import outer_product
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.l1_fitting.problem import L1Fitting

_OPTIONS = QUADRATIC_PROGRAM | {
    "mehrotra_algorithm": "yes",
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    # The error in x goes with the square root of the complementarity.
    "tol": 1e-9,
    "compl_inf_tol": 1e-17,
    "mu_min": 1e-20,
}
_NEGLIGIBLE_SHARE = 1e-8
_HARMLESS_CANCELLATION = 1e3


class Scaled:
    """K*p as a chain z₀ = p, zₖ₊₁ = linkₖ zₖ, with the objective ½ |last · z|² − load · p.

    There is a link for each factor of K. It leads to the kernel's modes, or to the nodes if the
    kernel is so narrow that this is sparser.
    """

    def __init__(self, problem: L1Fitting) -> None:
        assert problem.alpha is not None
        self.kernel, self.alpha = kernel, alpha = problem.kernel, problem.alpha
        self._share = problem.weights.mean() * (problem.typical_observation or 1.0)
        self.load = problem.weights * problem.observations / self._share
        # As |p| ≤ 1, a mode's share of x is at most its gain times this.
        amplification = (
            math.sqrt(problem.weights.sum()) / alpha / (problem.natural_size(alpha) or 1.0)
        )
        nonzeros = sum(np.count_nonzero(factor.matrix) for factor in kernel.factors)
        self._modal = 2 * nonzeros > sum(modes.images.size for modes in kernel.modes)
        if self._modal:
            gains = outer_product([modes.gains for modes in kernel.modes])
            self._kept = gains >= min(_NEGLIGIBLE_SHARE / amplification, gains[0])
            adjoints = [modes.images.T for modes in kernel.modes]
        else:
            self._kept = np.ones(problem.space.size, dtype=bool)
            adjoints = [
                (factor.matrix / np.sqrt(factor.column_weights)).T for factor in kernel.factors
            ]
        weighted = [
            a * factor.row_weights for a, factor in zip(adjoints, kernel.factors, strict=True)
        ]
        self.links = _chain(weighted, self._kept)
        self.links[0] /= math.sqrt(alpha * self._share)
        # Moving the last link into the Hessian saves time, but x is then a sum that cancels.
        if (
            kernel.separable
            and self._modal
            and amplification * kernel.bound <= _HARMLESS_CANCELLATION
        ):
            self._last = self.links.pop()
        else:
            self._last = sparse.eye_array(self.links[-1].shape[0], format="csr")
        self.hessian = self._last.T @ self._last

    def fields(self, dual: Array, end_of_chain: Array) -> Fields:
        values = np.zeros(self._kept.size)
        values[self._kept] = math.sqrt(self._share / self.alpha) * (self._last @ end_of_chain)
        if self._modal:
            state = self.kernel.synthesise(values)
        else:
            state = values / np.sqrt(self.kernel.column_weights)
        return {"state": state, "dual": dual, "alpha": self.alpha}


def _chain(matrices: list[Array], kept: Mask) -> list[Sparse]:
    """The kept rows of a Kronecker product as sparse factors, each of which acts along one axis."""
    links: list[Sparse] = []
    rows = np.flatnonzero(kept)
    for axis in reversed(range(len(matrices))):
        before = sparse.eye_array(math.prod(matrix.shape[0] for matrix in matrices[:axis]))
        after = sparse.eye_array(math.prod(matrix.shape[1] for matrix in matrices[axis + 1 :]))
        along = sparse.kron(before, sparse.csr_array(matrices[axis]), "csr")
        link = sparse.csr_array(sparse.kron(along, after, "csr"))[rows]
        if axis:
            rows = np.unique(link.indices)
            link = link[:, rows]
        links.insert(0, link)
    return links


def casadi_nlp(problem: L1Fitting) -> CasadiNlp:
    scaled, nlp = Scaled(problem), CasadiNlp(options=_OPTIONS)
    z = p = nlp.variable(problem.observed.size, lower=-1, upper=1)
    for link in scaled.links:
        previous, z = z, nlp.variable(link.shape[0])
        nlp.constrain(casadi_matrix(link) @ previous - z)
    nlp.objective = casadi.dot(z, casadi_matrix(scaled.hessian) @ z) / 2 - casadi.dot(
        scaled.load, p
    )
    nlp.fields = lambda solution: scaled.fields(solution.value(p), solution.value(z))
    return nlp


def pyomo_nlp(problem: L1Fitting) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    model.p = z = p = pyomo_variable(problem.observed.size, lower=-1, upper=1)
    model.links = pyo.ConstraintList()
    for number, link in enumerate(scaled.links, start=1):
        previous, z = z, pyomo_variable(link.shape[0])
        model.add_component(f"z{number}", z)
        for i, row in enumerate(pyomo_product(link, previous)):
            model.links.add(row - z[i] == 0)
    energy = sum(z[i] * row for i, row in enumerate(pyomo_product(scaled.hessian / 2, z)))
    model.dual_objective = pyo.Objective(expr=energy - pyomo_product(scaled.load[None], p)[0])
    return PyomoNlp(
        model, lambda solution: scaled.fields(solution.value(p), solution.value(z)), _OPTIONS
    )
