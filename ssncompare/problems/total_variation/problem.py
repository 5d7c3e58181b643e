"""Minimise ½ a(u, u) − (f, u) + ∫ g|Λu|, where Λ is the gradient or the trace.

The fields are `state`, u on the unknown nodes, and `dual`, λ on the cells of the nonsmooth term.
They solve A u + Λ*(gλ) = f with |λ| ≤ 1 and λ·Λu = |Λu|. Only u is unique.
"""

from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np

from ssncompare.arrays import Array, Fields, Indices, Mask, Sparse
from ssncompare.errors import InputError
from ssncompare.linalg.choice import LinearSolver, elliptic_solver
from ssncompare.model.fields import FieldValue, NonNegative, Positive
from ssncompare.model.schema import DataT, ModelTables, NewtonOptions, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.total_variation import image
from ssncompare.problems.total_variation.term import NonsmoothTerm, checked_sample, lengths, project
from ssncompare.result import Result
from ssncompare.space.base import Coefficients
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.panels import Map, Panel
from ssncompare.space.pointwise import shrink
from ssncompare.space.sample import Sample, relative

# At the judge's limit the error is then at most (1 + 4) · 1e-6, so two accepted answers agree.
_GAP_ALLOWANCE = 4.0


class TotalVariationOptions(NewtonOptions):
    tolerance: Positive = 5e-7
    """The residual is the root of a duality gap, so this asks for a relative gap of 4e-12."""


class TotalVariation(PdeProblem[DataT]):
    """What the three problems share. Each sets `term` and `load` in its constructor."""

    Options = TotalVariationOptions
    solvers = ("ssn", "ssn-nested", "al", "uzawa", "casadi", "pyomo")
    exact_keys = ("state", "objective")
    free_boundary: ClassVar[bool] = True

    term: NonsmoothTerm
    load: Array
    """f times the quadrature weights."""

    def __init__(self, model: ModelTables[DataT], n: int) -> None:
        if model.domain.grid == "nodes":
            raise InputError('domain.grid: this problem needs boundary nodes, which "nodes" lacks')
        super().__init__(model, n)
        space = self.space
        self.nodes: Indices = np.arange(space.size) if self.free_boundary else space.interior
        self.weights = space.weights[self.nodes]
        self.unknowns = self.nodes.size

    @property
    def stiffness(self) -> Sparse:
        """K, the positive definite matrix of a(·, ·) on the unknown nodes."""
        return self.operator.full_stiffness if self.free_boundary else self.operator.stiffness

    def assemble(self) -> None:
        _ = self.stiffness, self.term.matrix

    @cached_property
    def solver(self) -> LinearSolver:
        if not self.free_boundary:
            return self.operator.solver
        return self.operator.cosine or elliptic_solver(
            self.stiffness, self.space.dimension, symmetric=True
        )

    @cached_property
    def natural_state(self) -> Array:
        """A state of the size that the data suggest: the solution for g = 0."""
        return self.solver.solve(self.load)

    @cached_property
    def natural_energy(self) -> float:
        return self.energy_norm(self.natural_state)

    @cached_property
    def natural_strain(self) -> float:
        """The size of |Λu| that the data suggest."""
        return self.term.value(self.natural_state) / (self.term.weights.sum() or 1.0)

    def energy_norm(self, state: Array) -> float:
        return float(np.sqrt(abs(state @ (self.stiffness @ state))))

    def defect(self, state: Array, dual: Array) -> Array:
        """f − A u − Λ*(gλ), times the quadrature weights."""
        return self.load - self.stiffness @ state - self.term.force(dual)

    def objective(self, fields: Fields) -> float:
        state = fields["state"]
        return float(state @ (self.stiffness @ state / 2 - self.load)) + self.term.value(state)

    def objective_size(self) -> float:
        return self.natural_energy**2 / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        """The two terms of a bound on the error, in the energy norm and for any |λ| ≤ 1:

        ‖u − u*‖ ≤ ‖A⁻¹(f − A u − Λ*(gλ))‖ + (∫ g(|Λu| − λ·Λu))^½.
        """
        state, dual = fields["state"], project(fields["dual"])
        return {
            "balance of forces": self.imbalance(state, dual),
            "complementarity": self.complementarity(state, dual),
        }

    def imbalance(self, state: Array, dual: Array) -> float:
        defect = self.defect(state, dual)
        return self._relative(abs(float(defect @ self.solver.solve(defect))), state)

    def complementarity(self, state: Array, dual: Array) -> float:
        return self._relative(self.term.gap(state, dual), state) / _GAP_ALLOWANCE

    def compared(self, fields: Fields) -> Sample:
        space = self.space
        state = space.extend(fields["state"])
        return Sample(state, space.weights, space.points, space.norm(self.natural_state))

    def rigid(self, state: Array) -> Mask:
        """The unknown nodes that mostly touch cells with Λu = 0, to the accuracy of an answer."""
        still = lengths(self.term.apply(state)) <= 1e-6 * self.natural_strain
        return self.term.on_nodes(1.0 * still) > 0.5

    def _relative(self, squared_error: float, state: Array) -> float:
        return relative(float(np.sqrt(squared_error)), self.energy_norm(state), self.natural_energy)


class BinghamData(Table):
    viscosity: FieldValue = default(1)
    yield_stress: FieldValue
    source: FieldValue = default(0)


class Bingham(TotalVariation[BinghamData]):
    """Flow of a viscoplastic fluid along a pipe whose cross-section is the domain."""

    Data = BinghamData
    tables = ("domain",)
    free_boundary = False
    statement = (
        r"\min_u\ \int_\Omega \frac{\nu}{2}\,|\nabla u|^2 + g\,|\nabla u| - f\,u\ dx",
        r"\mathrm{subject\ to}\quad u = 0\ \mathrm{on}\ \partial\Omega",
    )

    def __init__(self, model: ModelTables[BinghamData], n: int) -> None:
        super().__init__(model, n)
        space, data = self.space, self.data

        def viscosity(points: Array) -> Array:
            return checked_sample(data.viscosity, space, points, positive=True)

        # A constant must stay a number, for the sine transform to apply.
        checked_sample(data.viscosity, space, space.points[self.nodes], positive=True)
        constant = data.viscosity.coefficient(space)
        diffusion = viscosity if callable(constant) else constant
        self.operator = EllipticOperator(space, Coefficients(diffusion))
        self.term = NonsmoothTerm.of_gradient(space, self.nodes, data.yield_stress)
        self.load = self.weights * self.interior_values(data.source)

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {"flow_rate": float(self.weights @ fields["state"])}

    def pictures(self, result: Result) -> list[Panel]:
        state = result.fields["state"]
        return [self.space.picture("velocity u", state, {"rigid zones": self.rigid(state)})]


class DenoisingData(Table):
    smoothing: NonNegative = 0.0
    tv_weight: FieldValue
    image: FieldValue


class Denoising(TotalVariation[DenoisingData]):
    """The Rudin-Osher-Fatemi model, with an optional H¹ term."""

    Data = DenoisingData
    tables = ("domain",)
    statement = (
        r"\min_u\ \int_\Omega \frac{\varepsilon}{2}\,|\nabla u|^2 + g\,|\nabla u|"
        r" + \frac{1}{2}\,(u - z)^2\ dx",
    )

    def __init__(self, model: ModelTables[DenoisingData], n: int) -> None:
        self.pixels = image.pixel_counts(model.data.image) if model.domain.dimension == 2 else None
        if self.pixels:
            model = model.model_copy(update={"domain": image.fitted(model.domain, self.pixels)})
        super().__init__(model, n)
        space, data = self.space, self.data
        self.operator = EllipticOperator(space, Coefficients(data.smoothing, reaction=1.0))
        self.term = NonsmoothTerm.of_gradient(space, self.nodes, data.tv_weight)
        self.image = data.image.on(space)
        self.load = self.weights * self.image

    def objective(self, fields: Fields) -> float:
        # Expanding the square would cancel digits where u is close to z.
        state = fields["state"]
        roughness = state @ (self._laplacian @ state) if self.data.smoothing else 0.0
        quadratic = self.data.smoothing * roughness + self.space.norm(state - self.image) ** 2
        return float(quadratic / 2) + self.term.value(state)

    def pictures(self, result: Result) -> list[Panel]:
        shown = {"noisy image z": self.image, "cleaned image u": result.fields["state"]}
        panels = [self.space.picture(title, values) for title, values in shown.items()]
        for panel in panels:
            if isinstance(panel, Map):
                panel.grey = True
        return panels

    def export(self, fields: Fields, folder: Path) -> list[Path]:
        if self.pixels is None:
            return []
        path = folder / "denoised.png"
        image.write(path, self.space, fields["state"], self.pixels)
        return [path]

    @cached_property
    def _laplacian(self) -> Sparse:
        return self.space.stiffness()


class FrictionData(Table):
    friction: FieldValue
    source: FieldValue = default(0)


class Friction(TotalVariation[FrictionData]):
    """The scalar model of Tresca friction: the boundary sticks until its stress reaches g."""

    Data = FrictionData
    statement = (r"\min_u\ \frac{1}{2}\,a(u,u) - (f,u) + \int_{\partial\Omega} g\,|u|\ ds",)

    def __init__(self, model: ModelTables[FrictionData], n: int) -> None:
        super().__init__(model, n)
        space = self.space
        self._reaction = checked_sample(model.operator.reaction, space, space.points)
        if not self._reaction.any():
            raise InputError(
                "operator.reaction: friction needs a positive reaction, "
                "or the body may slide without bound"
            )
        self.require_energy()
        self.term = NonsmoothTerm.of_trace(space, self.data.friction)
        self.load = self.weights * self.data.source.on(space)

    @cached_property
    def natural_state(self) -> Array:
        """About the solution that sticks, plus the rigid slide that friction cannot prevent.

        The solution for g = 0 would not do: it grows like 1 / reaction even where nothing slips.
        """
        state, inside = self.load / self.stiffness.diagonal(), self.space.interior
        state[inside] = self.operator.solver.solve(self.load[inside])
        slide = shrink(self.load.sum(), self.term.weights.sum())
        return state + slide / (self._reaction @ self.weights)

    @cached_property
    def natural_strain(self) -> float:
        return self.space.norm(self.natural_state) / float(np.sqrt(self.weights.sum()))

    def pictures(self, result: Result) -> list[Panel]:
        state = result.fields["state"]
        return [self.space.picture("displacement u", state, {"sticking": self.rigid(state)})]
