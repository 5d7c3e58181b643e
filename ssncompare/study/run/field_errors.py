"""An accepted answer's fields as functions, and their errors against [exact]."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Fields, Mask
from ssncompare.errors import InputError
from ssncompare.model.fields import Field, GroupField, sample_bounds
from ssncompare.problems.base import Problem
from ssncompare.problems.builtin import BuiltinProblem, PdeProblem
from ssncompare.problems.ode import OdeProblem
from ssncompare.space.base import Space
from ssncompare.space.error_norms import Known, integral_norms, largest
from ssncompare.space.interpolant import Interpolant
from ssncompare.study.record import Record

_MOST_VALUES_KEPT = 20_000_000


def add_errors(record: Record, problem: Problem, fields: Fields, known: dict[str, float]) -> None:
    """`known` holds the problem's own `errors`.

    Without any, the record keeps the functions, which are later compared with the finest grid's.
    """
    if not isinstance(problem, BuiltinProblem):
        record.errors = [_row(name, "", error) for name, error in known.items()]
        return
    functions = interpolants(problem, fields)
    if not known and record.converged:
        record.functions = {
            name: each for name, each in functions.items() if each.values.size <= _MOST_VALUES_KEPT
        }
    for name, nodal in known.items():
        if name in functions:
            with np.errstate(all="ignore"):
                norms = _norms(problem, name, functions[name], fields) | {"nodal": nodal}
        else:
            norms = {"" if name in ("objective", "tau") else "nodal": nodal}
        record.errors += [_row(name, norm, error) for norm, error in norms.items()]


def interpolants(problem: BuiltinProblem[Any], fields: Fields) -> dict[str, Interpolant]:
    """The fields that [exact] could give.

    A field of `problem.nodal` with a column for each time has these in the entry `times`, or in
    one of its own such as `control_times`.
    """
    if isinstance(problem, OdeProblem):
        return {
            "state": Interpolant(fields["state"], [problem.nodes]),
            "control": Interpolant(fields["control"], [problem.nodes], stepwise=True),
        }
    if (space := getattr(problem, "space", None)) is None:
        return {}
    nodal = problem.nodal(fields) if isinstance(problem, PdeProblem) else fields
    found = {}
    for name in problem.exact_keys:
        if (values := np.asarray(nodal.get(name, 0.0))).shape[:1] != (space.size,):
            continue
        times = nodal.get(f"{name}_times", nodal.get("times")) if values.ndim == 2 else None
        facets = None
        if name == "control" and isinstance(problem, PdeProblem):
            facets = problem.control_facets()
            values = _completed_control(problem, values, times) if facets is None else values
        found[name] = Interpolant.on(space, values, facets, times)
    return found


def _row(name: str, norm: str, error: float) -> dict[str, Any]:
    return {"field": name, "norm": norm, "error": float(error), "reference": "exact"}


def _completed_control(problem: PdeProblem[Any], control: Array, times: Array | None) -> Array:
    """A distributed control has no unknown on a Dirichlet node.

    The adjoint is 0 there, so it takes the cheapest value that its bounds allow. With 0 in its
    place, a boundary layer would reduce the order to ½ wherever the bounds exclude 0.
    """
    space, control = problem.space, control.copy()
    lower, upper, target, region = (
        getattr(problem.data, key, None) for key in ("lower", "upper", "control_target", "region")
    )
    when = {} if times is None else {"t": times[:, None]}
    if space.boundary.size and not getattr(problem.data, "smoothing", None):
        with suppress(InputError):  # Data need not be defined on the boundary.
            bounds = sample_bounds(lower, upper, space, space.boundary, **when)
            values = np.clip(target.on(space, space.boundary, **when) if target else 0.0, *bounds)
            inside = region.on(space, space.boundary) > 0.5 if region else True
            control[space.boundary] = (values * inside).T
    return control


def _norms(
    problem: BuiltinProblem[Any], name: str, function: Interpolant, fields: Fields
) -> dict[str, float]:
    exact = getattr(problem.model.exact, name)
    pieces: list[tuple[Known, Mask | None]]
    if isinstance(problem, OdeProblem):
        tau = fields["tau"] if problem.model.exact.tau is None else problem.model.exact.tau
        pieces = [(partial(_in_time, exact if isinstance(exact, list) else [exact], tau), None)]
    else:
        space: Space = problem.space  # type: ignore[attr-defined]
        if isinstance(exact, GroupField) and function.dimension < space.dimension:
            return {}
        regions = exact.regions(space) if isinstance(exact, GroupField) else [(exact, None)]
        pieces = [(partial(_in_space, f, space, function.times), cells) for f, cells in regions]
    points, greatest = function.node_points(), []
    for known, cells in pieces:
        nodes = slice(None) if cells is None or function.cells is None else function.cells[cells]
        rows = nodes if isinstance(nodes, slice) else np.unique(nodes)
        greatest.append(largest(function, function.values[rows] - known(points[rows])))
    return integral_norms(function, pieces) | {"max": max(greatest)}


def _in_space(exact: Field, space: Space, times: Array | None, points: Array) -> Array:
    when = {} if times is None else {"t": times[:, None]}
    return np.atleast_2d(exact.where_defined(points, space.bounds, **when)).T


def _in_time(components: list[Field], tau: float, scaled: Array) -> Array:
    nowhere, no_bounds = np.empty((len(scaled), 0)), np.empty((0, 2))
    return np.column_stack(
        [each.where_defined(nowhere, no_bounds, t=tau * scaled[:, 0]) for each in components]
    )
