"""The dual problem as a quadratic program: minimise ‖K*p‖²/(2α) − (p, y) subject to |p| ≤ 1."""

import math

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, Mask, Sparse
from ssncompare.linalg.tensor import outer_product
from ssncompare.nlp.program import Optimum, Program, in_both_languages
from ssncompare.problems.l1_fitting.problem import L1Fitting

_OPTIONS = {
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


def program(problem: L1Fitting) -> Program:
    """K*p is a chain z₀ = p, zₖ₊₁ = linkₖ zₖ, with a link for each factor of K.

    It leads to the kernel's modes, or to the nodes if the kernel is so narrow that this is sparser.
    """
    assert problem.alpha is not None
    kernel, alpha = problem.kernel, problem.alpha
    qp = Program(problem.weights.mean() * (problem.typical_observation or 1.0), dict(_OPTIONS))
    # As |p| ≤ 1, a mode's share of x is at most its gain times this.
    amplification = math.sqrt(problem.weights.sum()) / alpha / (problem.data_size or 1.0)
    nonzeros = sum(np.count_nonzero(factor.matrix) for factor in kernel.factors)
    if modal := 2 * nonzeros > sum(modes.images.size for modes in kernel.modes):
        gains = outer_product([modes.gains for modes in kernel.modes])
        kept = gains >= min(_NEGLIGIBLE_SHARE / amplification, gains[0])
        adjoints = [modes.images.T for modes in kernel.modes]
    else:
        kept = np.ones(problem.space.size, dtype=bool)
        adjoints = [(factor.matrix / np.sqrt(factor.column_weights)).T for factor in kernel.factors]
    weighted = [a * factor.row_weights for a, factor in zip(adjoints, kernel.factors, strict=True)]
    links = _chain(weighted, kept)
    # Moving the last link into the Hessian saves time, but x is then a sum that cancels.
    if kernel.separable and modal and amplification * kernel.bound <= _HARMLESS_CANCELLATION:
        last = links.pop()
    else:
        last = sparse.eye_array(links[-1].shape[0], format="csr")

    z = p = qp.variable(problem.observed.size, lower=-1, upper=1)
    for link in links:
        unit = math.sqrt(alpha * qp.objective_unit)
        previous, z = z, qp.variable(link.shape[0], unit)
        qp.constrain({previous: link, z: -sparse.eye_array(link.shape[0])}, unit=unit)
    qp.add_cost(p, gradient=-problem.weights * problem.observations)
    qp.add_cost(z, last.T @ last / alpha)

    def fields(optimum: Optimum) -> Fields:
        values = np.zeros(kept.size)
        values[kept] = last @ optimum.value(z) / alpha
        state = kernel.synthesise(values) if modal else values / np.sqrt(kernel.column_weights)
        return {"state": state, "dual": optimum.value(p), "alpha": alpha}

    qp.fields = fields
    return qp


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


casadi_nlp, pyomo_nlp = in_both_languages(program)
