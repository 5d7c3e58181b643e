"""Families of the ten problems on a domain. Formulas are drawn in X = x / length, and Y and Z."""

import re
from math import pi, sin
from typing import Any

from stress.drawing import Dice, Draw, Family, Units

_SIZES = {1: (33, 50, 75, 128, 201), 2: (9, 12, 15, 17, 22, 27), 3: (5, 6, 7)}
_SHAPES = ("interval", "interval", "square", "square", "rectangle", "disc", "l-shape", "cube")
_PROFILES = ("sin(7*X)", "(X > 0.473)", "X - 0.3", "exp(-20*(X - 0.4)^2)", "1", "abs(X - 0.6)")
_PLANE_PROFILES = ("sin(3*X)*cos(5*Y)", "((X - 0.4)^2 + (Y - 0.55)^2 < 0.103)", "X*Y - 0.2")


class Setting:
    """A domain and an operator, in some units."""

    def __init__(self, dice: Dice, units: Units, *shapes: str) -> None:
        self.dice, self.shape = dice, dice.pick(*(shapes or _SHAPES))
        self.dimension = {"interval": 1, "cube": 3}.get(self.shape, 2)
        self.n = dice.pick(*_SIZES[self.dimension])
        self.length = 1.0 if self.shape == "l-shape" else units.length
        self.stiffness, self.amplitude = units.stiffness, units.amplitude
        self.rate = self.stiffness / self.length**2
        """The unit of the operator."""
        self.load = self.rate * self.amplitude
        self.conductance = self.stiffness / self.length
        self.boundary: dict[str, dict[str, Any]] = {}
        sides = [1, 0.4] if self.shape == "rectangle" else [1] * self.dimension
        self.domain: dict[str, Any] = {
            "disc": {"shape": "disc", "radius": self.length},
            "l-shape": {"shape": "l-shape"},
        }.get(self.shape, {"bounds": [[0, side * self.length] for side in sides]})

    def formula(self, text: object, unit: float = 1.0, offset: float = 0.0) -> str:
        text = re.sub("[XYZS]", lambda name: f"({name[0].lower()}/{self.length!r})", str(text))
        return (f"{offset!r} + " if offset else "") + (text if unit == 1 else f"{unit!r}*({text})")

    def profile(self) -> str:
        return self.dice.pick(*_PROFILES, *_PLANE_PROFILES * (self.dimension > 1))

    def material(self) -> str:
        contrast = self.dice.power(1, 8)
        inclusion = "(X - 0.5)^2" + " + (Y - 0.2)^2" * (self.dimension > 1) + " < 0.027"
        jumps = (f"where({part}, {contrast}, 1)" for part in ("X > 0.533", inclusion))
        return self.dice.pick("1", "1", "1", "1 + X^2", *jumps)

    def operator(self, *, reaction: bool = True, flow: bool = False) -> dict[str, Any]:
        dice, material = self.dice, self.material()
        table: dict[str, Any] = {
            "diffusion": self.stiffness
            if material == "1"
            else self.formula(material, self.stiffness)
        }
        if self.dimension == 2 and dice.chance(0.15):
            table["diffusion"] = [[self.stiffness, 0], [0, dice.power(-2, 2) * self.stiffness]]
        if reaction and dice.chance(0.3):
            table["reaction"] = dice.power(0, 3) * self.rate
        if flow and dice.chance(0.2):
            speeds = [dice.between(-5, 5) for _ in range(self.dimension)]
            table["convection"] = [speed * self.stiffness / self.length for speed in speeds]
        return table

    def walls(self, offset: float = 0.0, *, chance: float = 0.35, warm: bool = True) -> None:
        """Perhaps give the far end of the domain, and the rest, conditions of their own."""
        dice = self.dice
        if not dice.chance(chance):
            return
        transfer, flux = dice.power(-1, 3) * self.conductance, self.conductance * self.amplitude
        level = self.formula(
            dice.pick("0", "-0.05", "X/20" if warm else "0"), self.amplitude, offset
        )
        held, insulated = {"value": level}, {"flux": 0}
        heated = {"flux": self.formula(dice.pick("0", "0.3" if warm else "0", "-X/2"), flux)}
        cooled = {"transfer": transfer, "flux": transfer * offset}
        end, rest = dice.pick(
            (heated, held), (held, insulated), (cooled, insulated), (heated, cooled), (held, cooled)
        )
        self.boundary = {"end": {"where": self.formula("X > 0.713"), **end}, "all": dict(rest)}

    def draw(
        self, data: dict[str, Any], operator: dict[str, Any] | None, unit: float, **more: Any
    ) -> Draw:
        tables = {
            "domain": self.domain,
            "operator": operator,
            "boundary": self.boundary,
            "data": data,
        }
        return Draw(self.n, {k: v for k, v in tables.items() if v}, unit, **more)


def obstacle(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("general", "general", "general", "uneven", "degenerate", "string")
    at = Setting(dice, units, *{"degenerate": ["square"], "string": ["interval"]}.get(kind, []))
    operator, offset = at.operator(reaction=False), units.offset * at.amplitude
    source, bounds, closed = f"{dice.pick(-1, 1) * dice.power(0, 2)}*({at.profile()})", {}, None
    if kind == "general":
        bounds["lower"] = dice.pick(0, -0.02, "0.1 - 2*(X - 0.5)^2")
        bounds |= {"upper": dice.pick(0.15, "0.3 + X/10")} if dice.chance(0.5) else {}
        at.walls(offset, chance=0.6)
        if "flux" in at.boundary.get("end", {}) and dice.chance(0.5):
            kind, at.boundary["end"]["lower"] = (
                "signorini",
                at.formula(bounds.pop("lower"), at.amplitude, offset),
            )
        if not at.boundary:  # Against a natural part, a flow can cost the operator its coercivity.
            operator = at.operator(reaction=False, flow=True)
    elif kind == "uneven":
        source, bounds = f"where(X < 0.493, -{dice.power(2, 9)}, 10)", {"lower": 0}
    else:
        operator = {"diffusion": at.stiffness}
        source, bounds = "2*(X*(1 - X) + Y*(1 - Y))", {"upper": "X*(1 - X)*Y*(1 - Y)"}
    if kind == "string":  # It meets a ceiling of height d at the distance a = √(2d) from each end.
        a = dice.between(0.2, 0.45)
        source, bounds = "1", {"upper": a**2 / 2}
        closed = 2 * a**3 / 3 - a**2 / 2, 2 / (a * at.n) ** 2
    data = {name: at.formula(bound, at.amplitude, offset) for name, bound in bounds.items()}
    data |= {"source": at.formula(source, at.load), "boundary": offset}
    return at.draw(data, operator, at.amplitude, offset=offset, closed_form=closed, kind=kind)


def elliptic_control(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("bounds", "sparse", "state", "state", "bang-bang", "semilinear", "one mode")
    at = Setting(dice, units, *["square"] * (kind == "one mode"))
    alpha = 0 if kind == "bang-bang" else dice.power(-7, -1)
    data: dict[str, Any] = {"alpha": alpha / at.rate**2}
    if kind == "one mode":  # The target is an eigenfunction of the five-point Laplacian.
        eigenvalue = 8 * (at.n * sin(pi / 2 / at.n)) ** 2
        data["target"] = at.formula("sin(pi*X)*sin(pi*Y)", at.amplitude)
        closed = 1 / (8 + 8 / (alpha * eigenvalue**2)), 1e-6
        return at.draw(data, {"diffusion": at.stiffness}, at.load, closed_form=closed, kind=kind)
    data["target"] = at.formula(at.profile(), at.amplitude)
    if kind in ("bounds", "bang-bang") or dice.chance(0.5):
        data |= {"lower": -dice.pick(0, 1, 30) * at.load, "upper": dice.pick(2, 30) * at.load}
    if kind == "sparse" or dice.chance(0.2):
        data["beta"] = dice.power(-5, -2) * at.amplitude / at.rate
    if kind == "state" or dice.chance(0.15):
        data["state_upper"] = dice.pick(0.01, 0.1, 0.3) * at.amplitude
    if kind == "semilinear":
        law = dice.pick("10*V^3", "exp(V) - 1", "V + V^3", "sinh(2*V)")
        data["nonlinearity"] = f"{at.load!r}*({law.replace('V', f'(s/{at.amplitude!r})')})"
    if dice.chance(0.2):
        data["observed"] = at.formula(dice.pick("X < 0.563", "X > 0.313", "1 + 9*X^2"))
    at.walls(chance=0.5, warm="state_upper" not in data)  # So u = 0 meets that bound.
    unit = at.load
    if at.boundary and dice.chance(0.6):
        unit, kind = _move_control_to_the_end(at, data), f"{kind} on the boundary"
    elif dice.chance(0.2):
        data["region"] = at.formula("X < 0.613")
    if at.boundary and "nonlinearity" in data and "flux" in (rest := at.boundary["all"]):
        rest["nonlinearity"] = f"{at.length!r}*{data.pop('nonlinearity')}"
    return at.draw(data, at.operator(flow=True), unit if alpha else at.amplitude, kind=kind)


def _move_control_to_the_end(at: Setting, data: dict[str, Any]) -> float:
    """Rewrite the control's data in the unit of a Dirichlet value or a flux, and return that."""
    unit = at.amplitude * (1 if "value" in at.boundary["end"] else at.conductance)
    share, data["control_on"] = unit / at.load, ["end"]
    factors = {
        "alpha": at.length / share**2,
        "beta": at.length / share,
        "lower": share,
        "upper": share,
    }
    data |= {key: data[key] * factor for key, factor in factors.items() if key in data}
    return unit


def measure_control(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    target, alpha = at.formula(at.profile(), at.amplitude), dice.power(-6, -1.5)
    data = {"target": target, "alpha": alpha * at.amplitude / at.rate}
    at.walls()
    return at.draw(data, at.operator(flow=True), at.amplitude)


def minimum_effort(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    alpha = dice.power(-7, -1) * at.length**at.dimension / at.rate**2
    data = {"target": at.formula(at.profile(), at.amplitude), "alpha": alpha}
    if dice.chance(0.3):
        data["region"] = at.formula("X < 0.613")
    at.walls()
    return at.draw(data, at.operator(flow=True), at.amplitude)


def minimal_invasion(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    wells = dice.sample(["X < 0.353", "X > 0.623", "abs(X - 0.49) < 0.123"], dice.randint(1, 3))
    data: dict[str, Any] = {
        "source": at.formula(at.profile(), 10 * at.load),
        "alpha": dice.power(-10, -1) / at.rate**2,
        "wells": [at.formula(well) for well in wells],
        "one_sided": dice.chance(0.25),
    }
    if dice.chance(0.5):
        data["observed"] = at.formula("X > 0.413")
    at.walls()
    return at.draw(data, at.operator(flow=True), at.load)


def dirichlet_control(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units, "interval", "interval", "square", "rectangle", "disc", "l-shape")
    at.n = min(at.n, 33 if at.dimension == 1 else dice.pick(6, 7, 9))
    data: dict[str, Any] = {
        "target": at.formula(at.profile(), at.amplitude),
        "alpha": dice.power(-5, 0) * at.length,
        "horizon": dice.power(-1.5, 1) / at.rate,
        "steps": dice.pick(5, 7, 10),
    }
    for key, value in (("lower", 0), ("upper", 0.5), ("initial", 1)):
        data |= {key: value * at.amplitude} if dice.chance(0.5) else {}
    at.walls(chance=0.5)
    held = [name for name, part in at.boundary.items() if "value" in part]
    at.boundary = at.boundary if held else {}
    return at.draw(data | ({"control_on": held} if held else {}), at.operator(), at.amplitude)


def l1_fitting(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("smooth", "smooth", "low rank", "median", "blur")
    at = Setting(dice, units, "square" if kind == "blur" and dice.chance(0.3) else "interval")
    gain, alpha, closed = 1.0 if kind == "blur" else at.stiffness, dice.power(-5, -1), None
    kernels = {
        "smooth": ("exp(-20*abs(X - S))", "exp(-100*X*S)", "S <= X", "1/(1 + 50*(X - S)^2)"),
        "low rank": ("X*S", "1 + X*S", "cos(3*(X - S))"),
    }.get(kind, ("1",))
    data: dict[str, Any] = {
        "kernel": at.formula(dice.pick(*kernels), gain / at.length),
        "alpha": alpha * gain / at.amplitude,
    }
    if kind == "blur":
        data["kernel"] = {"gaussian": dice.power(-1.7, -1) * at.length}
    if kind == "median":  # x is the constant m at which 2m − 1 + αm = 0.
        data["observations"] = at.formula("X", gain * at.amplitude)
        closed = 1 / 2 - 1 / (2 * (2 + alpha)), 4 / at.n**2
    else:
        outliers = dice.pick("0", "(sin(91*X) > 0.9)", "0.01*sign(sin(57*X))")
        data["observations"] = at.formula(f"{at.profile()} + {outliers}", gain * at.amplitude)
    return at.draw(data, None, at.amplitude, closed_form=closed, kind=kind)


def bingham(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("general", "general", "near arrest", "channel")
    at = Setting(dice, units, *{"near arrest": ["square"], "channel": ["interval"]}.get(kind, []))
    source, viscosity, stress, closed = at.profile(), at.material(), dice.power(-3, -0.7), None
    if kind != "general":  # The square's flow stops at 0.2651, and the channel's at 1/2.
        source, viscosity, stress = "1", "1", dice.between(0.2, 0.26)
    else:
        at.walls()
    if kind == "channel":
        closed = -((1 / 2 - stress) ** 3) / 3, 2 / ((1 / 2 - stress) * at.n) ** 2
    data = {
        "source": at.formula(source, at.load),
        "viscosity": at.formula(viscosity, at.stiffness),
        "yield_stress": stress * at.load * at.length,
    }
    return at.draw(data, None, at.amplitude, closed_form=closed, kind=kind)


def denoising(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("general", "general", "general", "step")
    at = Setting(dice, units, *["interval"] * (kind == "step"))
    offset, weight, closed = units.offset * at.amplitude, dice.power(-4, -1), None
    image = f"{at.profile()} + {dice.pick(0.01, 0.2)}*sin(57*X^2 + 31*X)"
    smoothing = dice.power(-5, -1) if kind == "general" and dice.chance(0.3) else 0
    if kind == "step":  # Each half moves by 2g.
        at.n, image, closed = at.n | 1, "X > 0.5", (weight - 2 * weight**2, 1e-6)
    data = {
        "image": at.formula(image, at.amplitude, offset),
        "tv_weight": weight * at.amplitude * at.length,
        "smoothing": smoothing * at.length**2,
    }
    return at.draw(data, None, at.amplitude, offset=offset, closed_form=closed, kind=kind)


def friction(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    operator = at.operator(reaction=False) | {"reaction": dice.power(-2, 2) * at.rate}
    bound = dice.pick("1", "1 + 10*(X > 0.473)")
    data = {
        "source": at.formula(at.profile(), at.load),
        "friction": at.formula(bound, dice.power(-3, 0) * at.load * at.length),
    }
    at.walls()
    return at.draw(data, operator, at.amplitude)


FAMILIES: dict[str, Family] = {
    family.__name__.replace("_", "-"): family
    for family in (
        *(obstacle, elliptic_control, measure_control, minimum_effort, minimal_invasion),
        *(dirichlet_control, l1_fitting, bingham, denoising, friction),
    )
}
