"""Pictures of an answer: the control, the state and the sensors, over time where there is time."""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.problems.dirichlet_control.pictures import control_picture
from ssncompare.problems.pde_control.discretisation import Discretisation
from ssncompare.space.outline import along_boundary
from ssncompare.space.panels import Curves, Map, Panel
from ssncompare.space.pointwise import touches

_SHOWN_TIMES = (1 / 3, 2 / 3, 1)
"""As shares of the horizon."""


def pictures(
    model: Discretisation, fields: Fields, sets: dict[str, Array], multiplier: Array | None
) -> list[Panel]:
    """`fields` are the statement's, and `sets` are masks of the control's entries."""
    time, space = model.time, model.space
    states, contact = model.observed_states(fields["state"], fields["control"]), {}
    if model.state_bounds:
        at_bound = np.logical_or(*(touches(fields["state"], end) for end in model.state_bounds))
        contact["at a bound"] = time.rows(at_bound)
    panels = _control(
        model, fields["control"], {label: time.rows(each) for label, each in sets.items()}
    )
    panels += _in_domain(model, "state y", states[0], time.ends, contact)
    for each in model.observations:
        if each.key == "sensors":
            panels.append(_sensors(model, each.values(*states), each.target))
        elif each.key == "final_target":
            panels.append(_with_final_state(model, each.target[0], states[0][-1]))
        else:
            panels += _in_domain(model, "target z", each.target, time.samples, {})[-1:]
    if multiplier is not None and time.stationary:
        panels.append(space.picture("multiplier μ", multiplier))
    return panels


def error_against_alpha(alphas: Array, errors: Array, reference: str) -> list[Panel]:
    shown = errors > 0
    if len(np.unique(alphas[shown])) < 2:
        return []
    lines = {f"distance to the {reference} control": (alphas[shown], errors[shown])}
    return [Curves("the control's error", "α", lines, "L² norm", log_x=True, log_y=True)]


def _control(model: Discretisation, control: Array, sets: dict[str, Array]) -> list[Panel]:
    space, time, where = model.space, model.time, model.control
    values, panels = where.on_nodes(control), list[Panel]()
    title = "control u" if where.shapes is None else "the actuators' sum"
    if where.shapes is not None:
        panels, sets = [_amplitudes(model, time.rows(control))], {}
        if not time.stationary:
            return panels
    if where.facets is not None and not time.stationary:
        return [control_picture(space, where.facets, time.ends, values, sets)]
    spread = np.zeros((1 + len(sets), time.steps, space.size))
    spread[:, :, where.nodes] = values, *sets.values()
    outlines = dict(zip(sets, spread[1:], strict=True))
    if where.facets is None:
        return panels + _in_domain(model, title, spread[0], time.samples, outlines)
    outlines = {label: rows[0] for label, rows in outlines.items()}
    return [*panels, along_boundary(space, where.facets, title, spread[0, 0], outlines)]


def _in_domain(
    model: Discretisation, title: str, rows: Array, times: Array, sets: dict[str, Array]
) -> list[Panel]:
    """A function on all nodes: at a few times, or in 1D over space and time."""
    space, steps = model.space, model.time.steps
    if model.time.stationary:
        return [space.picture(title, rows[0], {label: each[0] for label, each in sets.items()})]
    if space.dimension == 1 and steps > 1:
        outlines = {label: np.array([*map(space.extend, each)]).T for label, each in sets.items()}
        return [Map(title, space.points[:, 0], times, rows.T, None, outlines, "x", "t")]
    shown = dict.fromkeys(max(round(share * steps), 1) - 1 for share in _SHOWN_TIMES)
    return [
        space.picture(
            f"{title} at t = {times[k]:.3g}",
            rows[k],
            {label: each[k] for label, each in sets.items()},
        )
        for k in shown
    ]


def _amplitudes(model: Discretisation, rows: Array) -> Panel:
    time = model.time
    if time.stationary:  # A bar for each.
        bars = {
            f"actuator {j}": (np.array([j, j]), np.array([0, u])) for j, u in enumerate(rows[0], 1)
        }
        return Curves("amplitudes", "actuator", bars, "u")
    # The control is constant on each step.
    edges = np.repeat(np.r_[0.0, time.ends], 2)[1:-1]
    lines = {f"actuator {j}": (edges, np.repeat(u, 2)) for j, u in enumerate(rows.T, 1)}
    return Curves("amplitudes", "t", lines, "u")


def _sensors(model: Discretisation, values: Array, targets: Array) -> Panel:
    if model.time.stationary:
        numbers = np.repeat(np.arange(1, values.shape[1] + 1), 3) + np.tile(
            [-0.3, 0.3, np.nan], values.shape[1]
        )
        lines = {
            "state": (numbers, np.repeat(values[0], 3)),
            "target": (numbers, np.repeat(targets[0], 3)),
        }
        return Curves("sensors", "sensor", lines, "y")
    times, lines = model.time.samples, {}
    for j, (value, target) in enumerate(zip(values.T, targets.T, strict=True), 1):
        lines |= {f"sensor {j}": (times, value), f"target {j}": (times, target)}
    return Curves("sensors", "t", lines, "y")


def _with_final_state(model: Discretisation, target: Array, state: Array) -> Panel:
    if model.space.dimension > 1:
        return model.space.picture("final target", target)
    x = model.space.points[:, 0]
    return Curves("at the final time", "x", {"state y": (x, state), "final target": (x, target)})
