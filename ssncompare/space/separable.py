"""An elliptic operator that needs no sparse factor for a constant flow along one axis of a box."""

from functools import cached_property

from ssncompare.linalg.choice import LinearSolver
from ssncompare.linalg.separable import SeparableSolver
from ssncompare.space.box import Box
from ssncompare.space.operator import EllipticOperator


class SeparableOperator(EllipticOperator):
    """Solves by `SeparableSolver` where that applies, and like any other operator elsewhere."""

    @cached_property
    def solver(self) -> LinearSolver:
        space, coefficients = self.space, self.coefficients
        if not isinstance(space, Box) or space.dimension == 1 or min(space.interior_shape) < 3:
            return super().solver
        diffusion = coefficients.diffusion_entries(space.dimension)
        flows = [*enumerate(coefficients.drift), *enumerate(coefficients.convection)]
        flow_axes = {axis for axis, speed in flows if speed != 0}
        entries = [*diffusion.values(), *(speed for _, speed in flows), coefficients.reaction]
        mixed = any(row != column for row, column in diffusion)
        if len(flow_axes) != 1 or mixed or any(map(callable, entries)):
            return super().solver
        return SeparableSolver(self.stiffness, space.interior_shape, *flow_axes)
