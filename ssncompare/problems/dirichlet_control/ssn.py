"""Semismooth Newton for Dirichlet control, free of any space-time matrix.

With S the map from control to state, the optimality system is u = clip(S*(z − y) / α) with
y = y(0) + S u, where S* is the normal derivative of the adjoint. Each product with S or S* is one
march in time. Newton's method runs on the convex dual, and so converges for any α.
"""

import numpy as np

from ssncompare.arrays import Array
from ssncompare.convex.composite import Map
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.log import Log
from ssncompare.newton.misfit import MisfitDual
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.dirichlet_control.problem import DirichletControl
from ssncompare.result import Result


def ssn(
    problem: DirichletControl,
    options: NewtonOptions,
    coarse: Coarse[DirichletControl] | None = None,
) -> Result:
    """From the misfit of the least admissible control."""
    evolution, shape = problem.evolution, problem.lower.shape
    scaling, log = np.sqrt(evolution.state_weights), Log(options.max_iterations)

    def misfit(control: Array | float) -> Array:
        return (scaling * (problem.target - problem.state_for(control))).ravel()

    def forward(force: Array) -> Array:
        return (scaling * evolution.state((force / problem.cost.weights).reshape(shape))).ravel()

    adjoint = Map(lambda w: problem.inflow_for(w.reshape(shape[0], -1) / scaling), forward)
    dual = MisfitDual(adjoint, misfit(0.0), problem.cost, problem.gain, log)
    start = problem.least_control if coarse is None else _prolonged(coarse, problem)
    outcome = dual.minimise(misfit(start) if start.any() else dual.form.load, options.tolerance)
    control = outcome.point.multipliers[0].reshape(shape)
    return log.result({"state": problem.state_for(control), "control": control}, outcome.status)


ssn_nested = nested(ssn, coarse_tolerance=1e-3)


def _prolonged(coarse: Coarse[DirichletControl], problem: DirichletControl) -> Array:
    """The coarse control, interpolated in time and then along the boundary."""
    space, old = problem.space, coarse.problem
    in_time = [
        np.interp(problem.times, old.times, past) for past in coarse.result.fields["control"].T
    ]
    control = transferred(np.array(in_time), old.space, old.seat, space, problem.seat)
    return np.clip(control.T, problem.lower, problem.upper)
