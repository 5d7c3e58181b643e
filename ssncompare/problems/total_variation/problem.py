"""Minimise ½ a(u, u) − (f, u) + ∫ g|Λu|, where Λ is the gradient or the trace.

The fields are `state`, u on the unknown nodes, and `dual`, λ on the cells of the nonsmooth term.
They solve A u + Λ*(gλ) = f with |λ| ≤ 1 and λ·Λu = |Λu|. Only u is unique.
"""

import warnings
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType

import numpy as np

from ssncompare.arrays import Array, Fields, Indices, Mask, Sparse
from ssncompare.convex.composite import Composite, Part
from ssncompare.errors import InputError
from ssncompare.linalg.choice import LinearSolver, elliptic_solver
from ssncompare.linalg.verified import VerifiedSolver
from ssncompare.model.fields import Field, FieldValue, NonNegative, Positive
from ssncompare.model.schema import DataT, Domain, ModelTables, NewtonOptions, Table, default
from ssncompare.problems.convex import EnergyProblem
from ssncompare.problems.latex import total
from ssncompare.problems.total_variation import image
from ssncompare.problems.total_variation.cells import Cells, checked_sample
from ssncompare.result import Result
from ssncompare.space.base import Coefficients
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.panels import Map, Panel
from ssncompare.space.pointwise import shrink, touches
from ssncompare.space.scale import Scale


class TotalVariationOptions(NewtonOptions):
    tolerance: Positive = 5e-7
    """The residual is the root of a duality gap, so this asks for a relative gap of 4e-12."""


class TotalVariation(EnergyProblem[DataT]):
    """What the three problems share. Each sets `cells` and `load` in its constructor."""

    Options = TotalVariationOptions
    solvers = ("ssn", "ssn-nested", "al", "uzawa", "casadi", "pyomo")
    exact_keys = ("state", "objective")
    free_boundary = True
    """Whether all nodes are unknowns, though `space` has its usual boundary."""
    holds_itself = True

    cells: Cells
    load: Array
    """f − A origin, times the quadrature weights."""
    methods = MappingProxyType(
        {
            "ssn": "an augmented Lagrangian method with few primal-dual Newton steps a stage",
            "al": "an augmented Lagrangian method with semismooth Newton inside",
            "uzawa": "Uzawa's method",
        }
    )

    def __init__(self, model: ModelTables[DataT], n: int) -> None:
        if model.domain.grid == "nodes":
            raise InputError('domain.grid: this problem needs boundary nodes, which "nodes" lacks')
        super().__init__(model, n)
        space, self.free_boundary = self.space, self.free_boundary and not model.boundary
        self.nodes: Indices = np.arange(space.size) if self.free_boundary else space.interior
        self.unknowns = self.nodes.size

    @property
    def stiffness(self) -> Sparse:
        """K, the positive definite matrix of a(·, ·) on the unknown nodes."""
        return self.operator.full_stiffness if self.free_boundary else self.operator.stiffness

    def assemble(self) -> None:
        _ = self.form

    @cached_property
    def solver(self) -> LinearSolver:
        if not self.free_boundary:
            return self.operator.verified_solver
        matrix, operator, dimension = self.stiffness, self.operator, self.space.dimension
        return VerifiedSolver(
            matrix, lambda: operator.cosine or elliptic_solver(matrix, dimension, symmetric=True)
        )

    @cached_property
    def form(self) -> Composite:
        part = Part(self.cells.term, self.cells.matrix)
        return Composite(self.stiffness, self.load, [part], lambda r: self.solver.solve(r))

    @cached_property
    def free_state(self) -> Array:
        """The x for g = 0, from which both sides take their first guess of its size."""
        return self.solver.solve(self.load)

    @cached_property
    def free_strain(self) -> float:
        """The mean of its |Λx|."""
        term = self.cells.term
        total = term.cell_weights @ term.lengths(self.cells.matrix @ self.free_state - term.centre)
        return float(total / (term.cell_weights.sum() or 1.0))

    def primal_dual(self, fields: Fields) -> tuple[Array, list[Array]]:
        return fields["state"] - self.origin, [self.cells.term.admissible(fields["dual"].ravel())]

    def answer(self, x: Array, dual: Array) -> Fields:
        return {"state": self.origin + x, "dual": dual.reshape(self.cells.term.components, -1)}

    def objective(self, fields: Fields) -> float:
        x = fields["state"] - self.origin
        return self.energy(x) + self.cells.term.value(self.cells.matrix @ x)

    def energy_scale(self, scale: Scale) -> float:
        """At rest, any move costs in proportion to g."""
        moving = self.cells.term.cell_weights.sum() * self.free_strain if scale.floor else 0.0
        return super().energy_scale(scale) + moving

    def energy(self, x: Array) -> float:
        """The objective's smooth part."""
        return float(x @ (self.stiffness @ x / 2 - self.load))

    def clamped_energy(self, source: Field) -> float:
        """The smooth part where all unknowns are 0, which only Dirichlet values give."""
        if not self.boundary_values.any():
            return 0.0
        u = self.whole(np.zeros(self.unknowns))
        force = self.space.weights * source.on(self.space) + self.boundary.integrated("flux")
        return float(u @ (self.operator.full_stiffness @ u / 2 - force))

    def rigid(self, state: Array) -> Mask:
        """The unknown nodes that mostly touch cells with Λu = 0, to the accuracy of an answer."""
        term = self.cells.term
        if not term.weights.size:  # With g = 0 everywhere there is no cell.
            return np.zeros(self.unknowns, dtype=bool)
        strain = term.lengths(self.cells.matrix @ (state - self.origin) - term.centre)
        return self.cells.on_nodes(1.0 * touches(strain, 0.0, self.free_strain)) > 0.5


class BinghamData(Table):
    viscosity: FieldValue = default(1)
    yield_stress: FieldValue
    source: FieldValue = default(0)


class Bingham(TotalVariation[BinghamData]):
    """Flow of a viscoplastic fluid along a pipe whose cross-section is the domain."""

    Data = BinghamData
    tables = ("domain", "boundary")
    free_boundary = False
    latex = (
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
        self.operator = self.operator_for(Coefficients(diffusion))
        self.require_anchor()
        self.require_coercive()
        walls = space.extend(np.zeros(self.unknowns), self.boundary_values)
        self.cells = Cells.of_gradient(space, self.nodes, data.yield_stress, walls)
        self.load = self.weights * (self.interior_values(data.source) + self.boundary_source)

    def energy(self, x: Array) -> float:
        return super().energy(x) + self.clamped_energy(self.data.source) + self.cells.constant

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {"flow_rate": float(self.space.weights @ self.whole(fields["state"]))}

    def pictures(self, result: Result) -> list[Panel]:
        state = result.fields["state"]
        return [
            self.space.picture("velocity u", self.whole(state), {"rigid zones": self.rigid(state)})
        ]


class DenoisingData(Table):
    smoothing: NonNegative = 0.0
    tv_weight: FieldValue
    image: FieldValue


class Denoising(TotalVariation[DenoisingData]):
    """The Rudin-Osher-Fatemi model, with an optional H¹ term."""

    Data = DenoisingData
    tables = ("domain",)
    no_boundary = "an image has no boundary condition"

    @classmethod
    def domain_of(cls, model: ModelTables[DenoisingData]) -> Domain:
        pixels = image.pixel_counts(model.data.image) if model.domain.dimension == 2 else None
        return image.fitted(model.domain, pixels) if pixels else model.domain

    def __init__(self, model: ModelTables[DenoisingData], n: int) -> None:
        self.pixels = image.pixel_counts(model.data.image) if model.domain.dimension == 2 else None
        super().__init__(model.model_copy(update={"domain": self.domain_of(model)}), n)
        space, data = self.space, self.data
        self.operator = EllipticOperator(space, Coefficients(data.smoothing, reaction=1.0))
        self.cells = Cells.of_gradient(space, self.nodes, data.tv_weight)
        self.image = data.image.on(space)
        corner = self.image[0]  # A mean of the differences from it is exact for a constant image.
        self.origin = float(corner + np.average(self.image - corner, weights=self.weights))
        self.load = self.weights * (self.image - self.origin)

    @classmethod
    def latex_of(cls, data: DenoisingData) -> tuple[str, ...]:
        integrand = total(
            (r"\frac{\varepsilon}{2}\,|\nabla u|^2", data.smoothing),
            (r"g\,|\nabla u|", True),
            (r"\frac{1}{2}\,(u - z)^2", True),
        )
        return (rf"\min_u\ \int_\Omega {integrand}\ dx",)

    def energy(self, x: Array) -> float:
        # Expanding the square would cancel digits where u is close to z.
        roughness = x @ (self._laplacian @ x) if self.data.smoothing else 0.0
        misfit = self.space.norm(x - (self.image - self.origin))
        return float(self.data.smoothing * roughness + misfit**2) / 2

    def pictures(self, result: Result) -> list[Panel]:
        shown = {"noisy image z": self.image, "cleaned image u": result.fields["state"]}
        panels = [self.space.picture(title, values) for title, values in shown.items()]
        for panel in panels:
            if isinstance(panel, Map):
                panel.grey = True
        return panels

    def export(self, fields: Fields) -> dict[str, bytes]:
        if self.pixels is None:
            return {}
        return {"denoised.png": image.as_png(self.space, fields["state"], self.pixels)}

    @cached_property
    def _laplacian(self) -> Sparse:
        return self.space.stiffness()


class FrictionData(Table):
    friction: FieldValue
    source: FieldValue = default(0)


class Friction(TotalVariation[FrictionData]):
    """The scalar model of Tresca friction: the boundary sticks until its stress reaches g."""

    Data = FrictionData
    clamps_rest = False
    latex = (r"\min_u\ \frac{1}{2}\,a(u,u) - (f,u) + \int_{\partial\Omega} g\,|u|\ ds",)

    def __init__(self, model: ModelTables[FrictionData], n: int) -> None:
        super().__init__(model, n)
        space = self.space
        reaction = checked_sample(model.operator.reaction, space, space.points)
        if not (reaction.any() or model.boundary):
            raise InputError(
                "operator.reaction: friction needs a positive reaction, "
                "or the body may slide without bound"
            )
        self.require_anchor()
        self.require_energy()
        rubbing = self.boundary.weights(space.outer_facets & ~self.boundary.fixed_facets)
        trace = Cells.of_trace(
            space, self.nodes, rubbing, self.data.friction, self.whole(np.zeros(self.unknowns))
        )
        self._force = self.weights * self.data.source.on(space, self.nodes)
        if model.boundary:
            self._force += self.weights * self.boundary_source
        spring = self.operator.constant_force[self.nodes]
        if self.unknowns == space.size:  # The rigid slide that friction cannot prevent.
            self.origin = float(shrink(self._force.sum(), trace.term.weights.sum()) / spring.sum())
        self.cells = replace(trace, term=replace(trace.term, centre=-self.origin))
        self.load = self._force - self.origin * spring

    def check(self) -> None:
        super().check()
        if self.boundary.fixed_facets[self.space.outer_facets].all():
            warnings.warn(
                "data.friction: it has no effect, because every part of the boundary has a `value`",
                stacklevel=1,
            )

    @cached_property
    def free_state(self) -> Array:
        """About the x that sticks. That for g = 0 grows like 1 / reaction, slip or not."""
        state = self.load / self.stiffness.diagonal()
        if self.free_boundary:
            inside, solver = self.space.interior, self.operator.solver
        else:
            inside = np.setdiff1d(np.arange(self.unknowns), self.cells.matrix.indices)
            block = self.stiffness[inside][:, inside]
            solver = elliptic_solver(block, self.space.dimension, symmetric=True)
        state[inside] = solver.solve(self.load[inside])
        return state

    @cached_property
    def data_size(self) -> float:
        return self.space.norm(self.free_state)

    @cached_property
    def free_strain(self) -> float:
        return self.space.norm(self.free_state) / np.sqrt(self.weights.sum()) + abs(self.origin)

    def energy(self, x: Array) -> float:
        constant = self.clamped_energy(self.data.source) + self.cells.constant
        return (
            super().energy(x) + constant - self.origin * float(np.sum(self._force + self.load)) / 2
        )

    def pictures(self, result: Result) -> list[Panel]:
        state = result.fields["state"]
        return [
            self.space.picture("displacement u", self.whole(state), {"sticking": self.rigid(state)})
        ]
