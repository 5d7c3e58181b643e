"""Farkas' test: a growing multiplier proves that no admissible control meets the state bounds."""

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.problems.elliptic_control.problem import EllipticControl

_ROUNDING = 1e-9
# A missing control bound stands at this multiple of what makes a spike as high as the data.
_FAR = 1e3
# The multiplier's term must outweigh the objective this much for the violation to be stationary.
_DOMINANCE = 1e4


def infeasibility(problem: EllipticControl, fields: Fields) -> str | None:
    """Why the state bounds cannot be met, if the multiplier μ in `fields` shows it.

    It does if (μ, y) is larger for every reachable state than for any state within the bounds.
    For a semilinear equation that is a local statement, about the equation linearised here.
    """
    operator, state, multiplier = problem.operator, fields["state"], fields["multiplier"]
    weights, violation = operator.weights, problem.violation(state)
    pressure = weights @ (multiplier * violation)
    if pressure <= (0 if problem.convex else _DOMINANCE * problem.objective(fields)):
        return None
    value, slope, _ = problem.nonlinear_terms(state)
    influence = problem.linearised_solver(slope).solve_transposed(weights * multiplier)
    control = np.where(influence > 0, problem.lower, problem.upper)
    scope = "no admissible control" if problem.convex else "no admissible control near this one"
    if (unbounded := np.isinf(control)).any():
        height = max(np.abs(state).max(), np.abs(violation).max())
        far = _FAR * height * (operator.stiffness.diagonal() / weights).max()
        far += np.abs(fields["control"]).max()
        control[unbounded] = far * np.sign(control[unbounded])
        scope += f" of size up to {far:.0e}"
    bound = np.select([multiplier > 0, multiplier < 0], [problem.state_upper, problem.state_lower])
    reachable = influence * (problem.source - value + slope * state + control)
    allowed = multiplier * bound
    if weights @ (reachable - allowed) <= _ROUNDING * weights @ (abs(reachable) + abs(allowed)):
        return None
    return f"{scope} keeps the state within its bounds; widen them, or the control's"
