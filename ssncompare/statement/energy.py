"""The survey's problem (P): a quadratic plus convex terms."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.invertible import Invertible
from ssncompare.linalg.operators import Operator, norm_of
from ssncompare.statement.joint import JointTerms
from ssncompare.statement.part import Part


@dataclass(frozen=True, eq=False)
class EnergyStatement:
    """Minimise ½ xᵀQ x − fᵀx + Σ gᵢ(Λᵢx + offsetᵢ) + constant over the field `x`."""

    hessian: Invertible
    """Q, which is symmetric and positive definite."""
    load: Array
    """f."""
    parts: Sequence[Part]
    _: KW_ONLY
    weights: Operator
    """The mass matrix of the norm in which answers are compared."""
    constant: float = 0.0
    origin: float = 0.0
    """An offset that was taken out of x. An answer carries the rounding error of x + origin."""
    may_factorise: bool = True
    """Whether a factor of Q would fit into memory."""
    definite: Invertible | None = None
    """For a Q that is not symmetric, its symmetric part. The problem is then the variational
    inequality 0 ∈ Q x − f + Σ Λᵢᵀ∂gᵢ. For a singular Q it is a definite matrix that gives the norms
    and sizes, but no error bound."""

    @property
    def metric(self) -> Invertible:
        """The symmetric and positive definite matrix of the energy norm."""
        return self.definite or self.hessian

    @property
    def size(self) -> int:
        return len(self.load)

    @cached_property
    def joint(self) -> JointTerms:
        return JointTerms(self.parts, "x", self.size)

    def objective(self, fields: Fields) -> float:
        x = fields["x"]
        quadratic = float(x @ (self.hessian.matrix @ x / 2 - self.load))
        return quadratic + sum(part.value(fields) for part in self.parts) + self.constant

    def energy_norm(self, x: Array) -> float:
        return norm_of(x, self.hessian.matrix)

    def dual_norm(self, force: Array) -> float:
        """The root of forceᵀQ⁻¹force, by a verified solve with the `metric`."""
        return float(np.sqrt(abs(force @ self.metric.verified.solve(force))))

    @cached_property
    def typical(self) -> Array:
        """An x of about the solution's size, from the data alone: the minimiser without terms, as
        far as the bounds on x allow, plus a move that meets the other constraints."""
        solve = self.metric.verified.solve
        x = self.joint.proximal_map.project(solve(self.load))
        for part in self.parts:
            v = part.argument({"x": x})
            if (violation := part.term.project(v) - v).any():
                force = part.operators["x"].T @ violation
                if (work := force @ (move := solve(force))) > 0:
                    x = x + violation @ violation / work * move
        return x

    @cached_property
    def data_size(self) -> float:
        """The norm that the data could give x."""
        pushed = self.metric.verified.solve(np.abs(self.load))
        return max(norm_of(each, self.weights) for each in (pushed, self.typical))
