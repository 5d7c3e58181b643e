"""Random combinations of the keys that both control problems share, and of those for time.

Every bound on the state is met by the control 0, so all models have a solution.
"""

from dataclasses import replace
from typing import Any

from stress.drawing import Dice, Draw, Family, Units
from stress.on_domains import elliptic_control
from stress.setting import Setting

_SIZES_IN_TIME = {1: (12, 17, 24), 2: (6, 7, 9), 3: (4, 5)}
_ACTUATORS = ("exp(-8*(X - 0.3)^2)", "X > 0.413", "1", "X - 0.37")
_SENSORS = ((0.31, 0.22, 0.4), (0.62, 0.13, 0.7), (0.15, 0.35, 0.55))
_LAWS = ("10*V^3", "exp(V) - 1", "(1 + X^2)*(V + V^3)")


class _Model:
    """The table [data], drawn in plain units and written in those of the setting."""

    def __init__(self, at: Setting, duration: float | None) -> None:
        self.at, self.dice, self.duration = at, at.dice, duration
        self.data: dict[str, Any] = {}
        self.volume = at.length**at.dimension
        self.cost = at.amplitude**2 * self.volume
        """The unit of the objective, for each unit of time."""
        self.unit, self.measure = at.load, self.volume
        """The units of the control and of its weights."""

    def varying(self, text: str, unit: float) -> str:
        factor = self.dice.pick("1", "cos(4*T)", "T", "(T > 0.43)") if self.duration else "1"
        factor = factor.replace("T", f"(t/{self.duration!r})")
        return self.at.formula(f"{factor}*({text})", unit)

    def weight(self, plain: float, degree: int) -> float:
        """Of a cost that has this degree in the control."""
        return plain * self.cost / (self.measure * self.unit**degree)

    def place_control(self, bilinear: bool) -> bool:
        """Returns whether the control is a Dirichlet value."""
        at, dice, data, dirichlet = self.at, self.dice, self.data, False
        if at.boundary and dice.chance(0.5) and not (bilinear and "value" in at.boundary["end"]):
            data["control_on"], dirichlet = ["end"], "value" in at.boundary["end"]
            self.unit = at.amplitude * (1 if dirichlet else at.conductance)
            self.measure /= at.length
        elif dice.chance(0.2):
            data["region"] = at.formula("X < 0.613")
        if bilinear:
            data["bilinear"], self.unit = True, self.unit / at.amplitude
        if not dirichlet and dice.chance(0.35):
            shapes = dice.sample(_ACTUATORS[: 3 if bilinear else 4], dice.pick(1, 2, 3))
            data["actuators"], self.measure = [at.formula(shape) for shape in shapes], 1.0
        return dirichlet

    def observe(self) -> None:
        at, dice, data = self.at, self.dice, self.data
        if dice.chance(0.35):
            sign = -1 if at.shape == "l-shape" else 1
            data["sensors"] = [
                {
                    "at": [sign * at.length * x for x in point[: at.dimension]],
                    "target": self.varying(str(dice.between(-1, 1)), at.amplitude),
                    "weight": dice.power(-1, 1) * self.volume,
                }
                for point in dice.sample(_SENSORS, dice.pick(1, 2, 3))
            ]
        if self.duration and dice.chance(0.35):
            data["final_target"] = at.formula(at.profile(), at.amplitude)
            data["final_observed"] = at.formula(dice.pick("1", "X < 0.563"), self.duration)
        if data.keys() & {"sensors", "final_target"} and dice.chance(0.5):
            return
        data["target"] = self.varying(at.profile(), at.amplitude)
        if at.boundary and "value" not in at.boundary["end"] and dice.chance(0.3):
            data |= {"observed_on": ["end"], "observed": at.length}

    def price_control(self) -> None:
        at, dice, data, unit = self.at, self.dice, self.data, self.unit
        data["alpha"] = self.weight(dice.power(-5, -1), 2)
        if "bilinear" in data or dice.chance(0.6):
            lower = 0 if "bilinear" in data else -dice.pick(0, 1, 30)
            data |= {"lower": lower * unit, "upper": dice.pick(2, 30) * unit}
            if "actuators" in data:
                data["upper"] = [dice.pick(2, 30) * unit for _ in data["actuators"]]
        if dice.chance(0.2):
            data["beta"] = self.weight(dice.power(-5, -2), 1)
        if dice.chance(0.2):
            levels = [level * unit for level in dice.pick((-2, 0, 1, 5), (0, 3), (-10, -1, 0, 10))]
            data["multibang"] = {"weight": self.weight(dice.power(-5, -2), 2), "levels": levels}
        if "actuators" not in data and dice.chance(0.2):
            data["smoothing"] = (
                dice.power(-6, -2) * self.cost * at.length**2 / self.volume / unit**2
            )
        if dice.chance(0.2):
            data["control_target"] = self.varying(str(dice.between(-2, 2)), unit)
        elif (
            data.keys() & {"smoothing", "multibang"} and "bilinear" not in data and dice.chance(0.4)
        ):
            data["alpha"] = 0
        if self.duration and dice.chance(0.3):
            over = dice.pick("time", "space")
            root = (self.duration if over == "time" else self.measure) ** 0.5
            weight = self.weight(dice.power(-4, -1.5), 1) * root
            data["group_sparsity"] = {"weight": weight, "over": over}


def _combination(dice: Dice, units: Units, in_time: bool) -> Draw:
    dice.large = False
    at, horizon, capacity = Setting(dice, units), dice.power(-1, 0.5), units.amplitude**0.5
    duration = capacity / at.rate if in_time else None
    model, bilinear = _Model(at, duration), dice.chance(0.15)
    data, bounded = model.data, not bilinear and dice.chance(0.3)
    at.walls(chance=0.6, warm=not bounded, floating=False)
    dirichlet = model.place_control(bilinear)
    model.observe()
    model.price_control()
    if bilinear or dice.chance(0.2):
        data["source"] = (10 if bilinear else -dice.pick(1, 10)) * at.load
    if dice.chance(0.15):
        law = dice.pick(*_LAWS).replace("V", f"(s/{at.amplitude!r})")
        data["nonlinearity"] = at.formula(law, at.load)
    if bounded:
        upper = dice.pick(0.1, 0.3) * at.amplitude
        if data.keys() & {"control_on", "actuators"} or dice.chance(0.3):
            data["state_upper"] = upper
        else:
            data["mixed"] = {"factor": dice.power(-4, -1) / at.rate, "upper": upper}
    if duration:
        at.n = dice.pick(*_SIZES_IN_TIME[at.dimension])
        data |= {"horizon": horizon * duration, "steps": dice.pick(1, 3, 6, 10)}
        data["capacity"] = at.formula(dice.pick("1", "1", "1 + 4*(X > 0.533)"), capacity)
        if not bounded and dice.chance(0.4):
            data["initial"] = at.formula(at.profile(), at.amplitude)
        # Crank-Nicolson has no maximum principle, so the control 0 might break a bound.
        if not (dirichlet or bounded) and dice.chance(0.5):
            data["scheme"] = "crank-nicolson"
    kind = ", ".join(sorted(data.keys() - {"alpha", "target", "horizon", "steps", "capacity"}))
    drawn = at.draw(data, at.operator(flow=not bounded), 1.0, kind=kind)
    return replace(drawn, field_unit=None, objective_unit=model.cost * (duration or 1.0))


def stationary(dice: Dice, units: Units) -> Draw:
    """Half the models have only the basic keys, with harder values and on larger grids."""
    coin = Dice(str(dice.getstate()))
    if dice.large or coin.chance(0.5):
        return elliptic_control(dice, units)
    return _combination(dice, units, in_time=False)


def parabolic(dice: Dice, units: Units) -> Draw:
    return _combination(dice, units, in_time=True)


FAMILIES: dict[str, Family] = {"elliptic-control": stationary, "parabolic-control": parabolic}
