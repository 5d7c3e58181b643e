"""The survey's problem (32): a tracking term and a control's cost, tied by a state equation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields, Sparse
from ssncompare.linalg.eigenvalue import least_eigenvalue
from ssncompare.linalg.invertible import Invertible, TimeSteps, equilibration
from ssncompare.linalg.operators import Diagonal, Identity, Operator, as_weights, assembled, norm_of
from ssncompare.statement.joint import JointTerms
from ssncompare.statement.part import Part


@dataclass(frozen=True, eq=False)
class Equation:
    """K y = f + B u. For a problem in time, y and u hold one step after another."""

    operator: Invertible
    """K."""
    control: Operator
    """B."""
    load: Array
    """f."""

    def state(self, control: Array) -> Array:
        return self.operator.verified.solve(self.load + self.control @ control)

    def response(self, control: Array) -> Array:
        """S u = K⁻¹B u, the change of the state under a change of the control."""
        return self.operator.verified.solve(self.control @ control)

    def adjoint(self, force: Array) -> Array:
        """K⁻ᵀ force."""
        return self.operator.verified.solve_transposed(force)


@dataclass(frozen=True, eq=False)
class Tracking:
    """½ (C y − z)ᵀ T (C y − z), with a positive semidefinite T."""

    observation: Operator
    """C."""
    target: Array
    """z."""
    weights: Operator
    """T."""

    def misfit(self, state: Array) -> Array:
        return self.target - self.observation @ state

    def force(self, misfit: Array) -> Array:
        """CᵀT misfit, the right side of the adjoint equation."""
        return self.observation.T @ (self.weights @ misfit)

    def norm(self, state: Array) -> float:
        """‖C y‖ in the norm of T."""
        return norm_of(self.observation @ state, self.weights)

    def hessian(self) -> Sparse:
        """CᵀT C."""
        observation = assembled(self.observation)
        return observation.T @ assembled(self.weights) @ observation

    @property
    def diagonal(self) -> Array | None:
        """That of CᵀT C, if the state is observed entry by entry."""
        plain = isinstance(self.observation, Identity) and isinstance(self.weights, Diagonal)
        return self.weights.values if plain else None


@dataclass(frozen=True, eq=False)
class ControlCost:
    """½ (u − centre)ᵀ H (u − centre). H is diagonal and not negative, or positive definite."""

    weights: Operator
    """H, which is α times the control's mass matrix in the plain case."""
    centre: Array | float = 0.0

    @property
    def diagonal(self) -> Array | None:
        return self.weights.values if isinstance(self.weights, Diagonal) else None

    @cached_property
    def definite(self) -> bool:
        return self.diagonal is None or bool(self.diagonal.min() > 0)

    @cached_property
    def inverse(self) -> Invertible:
        return Invertible(assembled(self.weights))


@dataclass(frozen=True, eq=False)
class ControlStatement:
    """Minimise tracking(y) + cost(u) + Σ gᵢ(Λᵢʸ y + Λᵢᵘ u + offsetᵢ) + constant with K y = f + B u.

    The fields are `state`, `control` and `adjoint`. With the multipliers λᵢ ∈ ∂gᵢ, the optimality
    system is

        Kᵀp = CᵀT (z − C y) − Σ Λᵢʸᵀ λᵢ,     H (u − centre) = Bᵀp − Σ Λᵢᵘᵀ λᵢ.
    """

    equation: Equation
    tracking: Tracking
    cost: ControlCost
    parts: Sequence[Part]
    _: KW_ONLY
    weights: Operator
    """W, the mass matrix of the control's norm."""
    constant: float = 0.0
    operator_norm: float | None = None
    """About ‖C K⁻¹B‖, if the translator knows it without a solve."""

    @property
    def states(self) -> int:
        return self.equation.control.shape[0]

    @property
    def controls(self) -> int:
        return self.equation.control.shape[1]

    @cached_property
    def joint(self) -> JointTerms:
        """The terms on the control that have a joint proximal map."""
        return JointTerms(self.parts, "control", self.controls)

    @cached_property
    def on_state(self) -> JointTerms:
        """The same for the state."""
        return JointTerms(self.parts, "state", self.states)

    @property
    def coupled(self) -> list[int]:
        """The indices of the parts that are not `joint`."""
        return [k for k in range(len(self.parts)) if k not in self.joint.indices]

    @property
    def has_control_law(self) -> bool:
        """Whether the joint proximal map gives the optimal control as a function of Bᵀp."""
        return self.cost.diagonal is not None and self.cost.definite and not self.coupled

    def objective(self, fields: Fields) -> float:
        tracking = norm_of(self.tracking.misfit(fields["state"]), self.tracking.weights)
        cost = norm_of(fields["control"] - self.cost.centre, self.cost.weights)
        terms = sum(part.value(fields) for part in self.parts)
        return (tracking**2 + cost**2) / 2 + terms + self.constant

    def control_norm(self, control: Array) -> float:
        return norm_of(control, self.weights)

    @cached_property
    def convexity(self) -> float:
        """A lower bound on uᵀH u / uᵀW u, which is α in the plain case."""
        cost = self.cost
        if cost.diagonal is not None:
            return float((cost.diagonal / (abs(self.weights) @ np.ones(self.controls))).min())
        solve = cost.inverse.verified.solve
        return least_eigenvalue(cost.inverse.matrix, as_weights(self.weights), solve).value

    @cached_property
    def least_control(self) -> Array:
        """The admissible control that is nearest to the centre of its cost."""
        return self.joint.proximal_map.project(np.zeros(self.controls) + self.cost.centre)

    @cached_property
    def sizes(self) -> "Sizes":
        return Sizes(self)


class Sizes:
    """The sizes that a control problem's data suggest. Both sides take their units from here."""

    _POWER_STEPS = 2

    def __init__(self, statement: ControlStatement) -> None:
        self._statement = statement

    @property
    def alpha(self) -> float:
        return self._statement.convexity

    @cached_property
    def uncontrolled(self) -> Array:
        """The state of the least control."""
        return self._statement.equation.state(self._statement.least_control)

    @cached_property
    def misfit(self) -> float:
        """What the least control leaves of the target."""
        tracking = self._statement.tracking
        return norm_of(tracking.misfit(self.uncontrolled), tracking.weights)

    @property
    def operator_norm(self) -> float:
        """About ‖C S‖, from the norm of W to that of T."""
        return self._statement.operator_norm or self._strongest[0]

    @property
    def unit_response(self) -> Array:
        """The state that the most effective control of norm 1 causes."""
        return self._strongest[1]

    @cached_property
    def state_units(self) -> Array:
        """For each entry of y, its typical size under a control of norm 1.

        The columns of K tell apart fields with other units, such as velocity and pressure.
        """
        operator = self._statement.equation.operator
        step, steps = (
            (operator.step, operator.steps) if isinstance(operator, TimeSteps) else (operator, 1)
        )
        shape = np.tile(equilibration(step.matrix)[1], steps)
        return shape * (np.abs(self.unit_response / shape).max() or 1 / shape.max())

    @cached_property
    def control(self) -> float:
        """The control's norm without an L¹ term, were all data the most effective mode."""
        statement, gain = self._statement, self.operator_norm
        asked = self.misfit * gain / (gain**2 + self.alpha)
        furthest = statement.joint.proximal_map.project(np.full(statement.controls, 1e50))
        nearest = statement.joint.proximal_map.project(np.full(statement.controls, -1e50))
        extent = statement.control_norm(np.maximum(np.abs(furthest), np.abs(nearest)))
        size = max(asked, statement.control_norm(statement.least_control), *self._corrections())
        return min(size, extent or size)

    @property
    def typical(self) -> Fields:
        """Changes of the state and the control, of the size that the data suggest."""
        weights = self._statement.weights.diagonal()
        size = self.control or 1e-6 / np.sqrt(self.alpha + self.operator_norm**2)
        return {
            "control": size / np.sqrt(weights * len(weights)),
            "state": size * self.unit_response,
        }

    def _corrections(self) -> list[float]:
        """For each violated constraint, the norm of a control that meets it on average."""
        statement, equation, found = self._statement, self._statement.equation, []
        fields = {"state": self.uncontrolled, "control": statement.least_control}
        for part in (statement.parts[k] for k in statement.coupled):
            v = part.argument(fields)
            if not (violation := part.term.project(v) - v).any():
                continue
            forces = {name: operator.T @ violation for name, operator in part.operators.items()}
            gradient = forces.get("control", 0.0)
            if "state" in forces:
                gradient = gradient + equation.control.T @ equation.adjoint(forces["state"])
            if (slope := np.sqrt(np.sum(gradient**2 / statement.weights.diagonal()))) > 0:
                found.append(float(violation @ violation / slope))
        return found

    @cached_property
    def _strongest(self) -> tuple[float, Array]:
        """By the power method, from a control with no symmetry that could hide it."""
        statement, equation = self._statement, self._statement.equation
        control = 1 + np.linspace(-1, 1, statement.controls) ** 3 / 2
        for step in range(self._POWER_STEPS):
            state = equation.response(control / statement.control_norm(control))
            if step + 1 == self._POWER_STEPS or not statement.tracking.norm(state):
                break
            force = statement.tracking.force(statement.tracking.observation @ state)
            control = equation.control.T @ equation.adjoint(force) / statement.weights.diagonal()
        # If the control has no effect on the tracking term, any size will do.
        return statement.tracking.norm(state) or self.alpha**0.5 or 1.0, state
