"""Families of the two problems for ODEs: textbook systems with random data."""

import re
from math import acos, atan2, copysign, hypot, log, pi, sqrt
from typing import Any

import numpy as np
from scipy import linalg

from stress.drawing import Dice, Draw, Family, Units

_SIZES = (51, 64, 75, 100, 125)
_MASS, _CAR = ["x2", "u1"], ["cos(x3)", "sin(x3)", "u1"]


def _state_units(units: Units, count: int) -> list[float]:
    """As for a position and its derivatives."""
    return [units.amplitude / units.length**k for k in range(count)]


def _offset(units: Units, exponent: float) -> float:
    """For the first state, in its unit. The exponent makes it larger than those on a domain."""
    return copysign(abs(units.offset) ** exponent, units.offset) * units.amplitude


def _braking_time(position: float, speed: float) -> float:
    """To rest at 0 under |x''| ≤ 1."""
    side = 1 if position + speed * abs(speed) / 2 > 0 else -1
    return side * speed + 2 * sqrt(speed**2 / 2 + side * position)


def _turn_and_straight(x: float, y: float) -> float:
    """Dubins' path from the origin, heading along x, to a point on its left outside the circle."""
    distance = hypot(x, y - 1)
    turn = (atan2(x, 1 - y) - acos(1 / distance)) % (2 * pi)
    return turn + sqrt(distance**2 - 1)


def time_optimal(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("mass", "oscillator", "heater", "servo", "unstable", "chain", *["random"] * 3)
    n, tau = dice.pick(*_SIZES), None
    start, goal = [dice.between(0.5, 3), dice.pick(0, *[dice.between(-1, 1)] * 3)], None
    if kind == "mass":
        a, b, tau = [[0, 1], [0, 0]], [0, 1], _braking_time(*start)
    elif kind == "oscillator":
        a, b = [[0, 1], [-1, -dice.pick(0, 0, 0.1)]], [0, 1]
        start = [dice.pick(2, 4, dice.between(1, 9)), 0]
    elif kind == "heater":
        fast, level = dice.power(1, 4), dice.between(0.2, 0.8)
        a, b, start, goal = [[-fast, 0], [1, -1]], [fast, 0], [0, 0], [level, level]
    elif kind == "servo":
        fast = dice.power(1, 3.5)
        a, b, start = [[0, 1, 0], [0, 0, 1], [0, 0, -fast]], [0, 0, fast], [*start, 0]
    elif kind == "unstable":
        a, b, start = [[1]], [1], [1 - dice.power(-2, -0.3)]
        tau = -log(1 - start[0])
    elif kind == "chain":
        a, b, start = np.eye(3, k=1).tolist(), [0, 0, 1], [start[0], 0, 0]
        tau = (32 * start[0]) ** (1 / 3)
    else:
        a, b, start, goal = stable_system(np.random.default_rng(dice.getrandbits(32)))
    sizes, time = np.array(_state_units(units, len(start))), units.length
    # The mirror image has the same τ, and so has a shift along a state that A does not read.
    mirrored, shift = dice.pick(1, -1) * sizes, np.zeros(len(start))
    shift[0] = 0.0 if np.asarray(a)[:, 0].any() else _offset(units, 1.6)
    data = {
        "A": (sizes[:, None] * a / sizes / time).tolist(),
        "B": (sizes[:, None] * np.reshape(b, (len(start), -1)) / time).tolist(),
        "start": (shift + mirrored * start).tolist(),
        "goal": (shift + mirrored * (0.0 if goal is None else goal)).tolist(),
    }
    closed = None if tau is None else (tau, 10 / n**2)
    return Draw(
        n, {"data": data}, offset=shift[0], objective_unit=time, closed_form=closed, kind=kind
    )


def stable_system(random: np.random.Generator) -> tuple[Any, Any, Any, Any]:
    """The goal is the origin, or where a random control leads and the system cannot stay."""
    states, inputs = random.integers(2, 5), random.integers(1, 3)
    a, b = random.normal(size=(states, states)), random.normal(size=(states, inputs))
    a -= (linalg.eigvals(a).real.max() + random.uniform(0.1, 1)) * np.eye(states)
    goal = start = random.normal(size=states)
    if random.random() < 0.5:
        return a, b, start, None
    generator = np.r_[np.c_[a, b], np.zeros((inputs, states + inputs))]
    flow = linalg.expm(random.uniform(0.2, 0.8) * generator)
    for control in random.uniform(-1, 1, size=(6, inputs)):
        goal = flow[:states] @ np.r_[goal, control]
    return a, b, start, goal


def _textbook(dice: Dice, kind: str) -> tuple[dict[str, Any], float | None]:
    """The data, and the least cost where it is known. The goal is the origin unless given."""
    x, v, delta = dice.between(0.5, 3), dice.between(-1, 1), dice.pick(0, dice.power(-1, 0.5))
    match kind:
        case "fuel":
            data = {"dynamics": _MASS, "start": [-x, 0], "delta": delta}
            return data, 2 * sqrt(x * (1 + 2 * delta))
        case "pendulum":
            return {"dynamics": ["x2", "u1 - sin(x1)"], "start": [x, v], "delta": delta}, None
        case "van der Pol":
            dynamics = ["x2", "(1 - x1^2)*x2 - x1 + u1"]
            return {"dynamics": dynamics, "start": [x / 2, v], "delta": delta}, None
        case "swings":
            return {"dynamics": ["x2", "u1 - x1"], "start": [3.3 * x, 0]}, None
        case "unstable":
            gap = dice.power(-2, -0.3)
            return {"dynamics": ["x1 + u1"], "start": [1 - gap]}, -log(gap)
        case "bilinear":
            end = dice.pick(dice.power(0.5, 3), dice.power(-3, -0.5))
            return {"dynamics": ["x1*u1"], "start": [1], "terminal": [f"x1 - {end}"]}, abs(log(end))
        case "car":
            ahead, left = dice.between(-4, 4), dice.between(2.2, 4)
            terminal = [f"x1 - ({ahead})", f"x2 - {left}"]
            data = {"dynamics": _CAR, "start": [0, 0, 0], "terminal": terminal}
            return data, _turn_and_straight(ahead, left)
        case "parking":
            terminal = [f"x1 - {2 + x}", f"x2 - {3 + v}", f"x3 - {dice.between(0, 1.6)}"]
            return {"dynamics": _CAR, "start": [0, 0, 0], "terminal": terminal}, None
        case "Fuller":  # The cost from (0, v) is proportional to v⁵.
            speed = dice.between(0.6, 1)
            data = {"dynamics": [*_MASS, "1"], "start": [0, speed, 0], "running_cost": "x1^2"}
            return data | {"terminal": ["x1", "x2", "x3 - 3.5"]}, 0.2683944 * speed**5
        case "docking":
            data = {"dynamics": ["x3", "x4", "u1", "u2"], "start": [x, v, 0, dice.between(-1, 1)]}
            return data | {"delta": delta}, None
        case "navigation":
            dynamics = [f"u1 + {abs(v) / 2}*x2", "u2"]
            return {"dynamics": dynamics, "start": [x, -dice.between(0.3, 2)]}, None
        case "state cost":
            data = {"dynamics": _MASS, "start": [x, v], "running_cost": "1 + x1^2 + x2^2"}
            return data | {"delta": delta}, None
    return {"dynamics": _MASS, "start": [x + 1, v], "terminal": ["x1^2 + x2^2 - 0.25"]}, None


def exit_time(dice: Dice, units: Units) -> Draw:
    kind = dice.pick(
        *("fuel", "pendulum", "van der Pol", "swings", "unstable", "bilinear", "car", "parking"),
        *("Fuller", "docking", "navigation", "state cost", "ring"),
    )
    n, (plain, cost) = dice.pick(*_SIZES), _textbook(dice, kind)
    count, time, force = len(plain["start"]), units.length, units.stiffness
    sizes, offset = _state_units(units, count), _offset(units, 1.2)

    def formula(text: str, unit: float = 1.0) -> str:
        text = re.sub(r"x(\d)", lambda x: f"({x[0]}/{sizes[int(x[1]) - 1]!r})", text)
        text = text.replace("x1", f"(x1 - ({offset!r}))") if offset else text
        return f"{unit!r}*(" + re.sub(r"u\d", lambda u: f"({u[0]}/{force!r})", text) + ")"

    terminal = plain.get("terminal", [f"x{k + 1}" for k in range(count)])
    data = {
        "dynamics": [
            formula(b, size / time) for b, size in zip(plain["dynamics"], sizes, strict=True)
        ],
        "start": [size * x for size, x in zip(sizes, plain["start"], strict=True)],
        "terminal": [formula(g, units.amplitude) for g in terminal],
        "running_cost": formula(plain.get("running_cost", "1")),
        "delta": plain.get("delta", 0) / force,
        "gamma": force,
    }
    data["start"][0] += offset
    closed = None if cost is None else (cost, (200 if kind == "Fuller" else 10) / n**2)
    return Draw(
        n, {"data": data}, offset=offset, objective_unit=time, closed_form=closed, kind=kind
    )


FAMILIES: dict[str, Family] = {"time-optimal": time_optimal, "exit-time": exit_time}
