"""Families of the ten problems on a domain. Formulas are drawn in X = x / length, and Y and Z."""

from math import pi, sin
from typing import Any

from stress.drawing import Dice, Draw, Family, Units
from stress.setting import Setting


def obstacle(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("general", "general", "general", "uneven", "degenerate", "string")
    kind = "general" if dice.large else kind
    at = Setting(dice, units, *{"degenerate": ["square"], "string": ["interval"]}.get(kind, []))
    offset = units.offset * at.amplitude
    source, bounds, closed = (
        f"{dice.pick(-1, 1) * dice.power(0, 2)}*({at.profile_or_zero()})",
        {},
        None,
    )
    if kind == "general":
        bounds["lower"] = dice.pick(0, -0.02, "0.1 - 2*(X - 0.5)^2")
        bounds |= {"upper": dice.pick(0.15, "0.3 + X/10")} if dice.chance(0.5) else {}
        if dice.chance(0.15):
            bounds = {"lower": -0.3, "upper": dice.pick(0, "2*(X - 0.5)^2 - 0.1")}
        at.walls(offset, chance=0.6)
        if "flux" in at.boundary.get("end", {}) and dice.chance(0.5):
            kind, at.boundary["end"]["lower"] = (
                "signorini",
                at.formula(bounds.pop("lower"), at.amplitude, offset),
            )
        # Against a natural part, a flow can cost the operator its coercivity.
        operator = at.operator(flow=not at.boundary)
    elif kind == "uneven":
        operator = at.operator()
        source, bounds = f"where(X < 0.493, -{dice.power(2, 9)}, 10)", {"lower": 0}
    else:
        operator = {"diffusion": at.stiffness}
        source, bounds = "2*(X*(1 - X) + Y*(1 - Y))", {"upper": "X*(1 - X)*Y*(1 - Y)"}
    if kind == "string":  # It meets a ceiling of height d at the distance a = √(2d) from each end.
        a = dice.between(0.2, 0.45)
        source, bounds = "1", {"upper": a**2 / 2}
        closed = 2 * a**3 / 3 - a**2 / 2, 2 / (a * at.n) ** 2
    data = {name: at.formula(bound, at.amplitude, offset) for name, bound in bounds.items()}
    balance = operator.get("reaction", 0.0) * offset
    data |= {"source": at.formula(source, at.load, balance), "boundary": offset}
    return at.draw(data, operator, at.amplitude, offset=offset, closed_form=closed, kind=kind)


def elliptic_control(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("bounds", "sparse", "state", "state", "bang-bang", "semilinear", "one mode")
    kind = "bounds" if dice.large and kind == "one mode" else kind
    at = Setting(dice, units, *["square"] * (kind == "one mode"))
    alpha = 0 if kind == "bang-bang" else dice.power(-7, -1)
    data: dict[str, Any] = {"alpha": alpha / at.rate**2}
    if kind == "one mode":  # The target is an eigenfunction of the five-point Laplacian.
        eigenvalue = 8 * (at.n * sin(pi / 2 / at.n)) ** 2
        data["target"] = at.formula("sin(pi*X)*sin(pi*Y)", at.amplitude)
        closed = 1 / (8 + 8 / (alpha * eigenvalue**2)), 1e-6
        return at.draw(data, {"diffusion": at.stiffness}, at.load, closed_form=closed, kind=kind)
    data["target"] = at.formula(at.profile_or_zero(), at.amplitude)
    if dice.chance(0.2):
        data["source"] = -dice.pick(0, 1, 10) * at.load
    if kind in ("bounds", "bang-bang") or dice.chance(0.5):
        lower, upper = -dice.pick(0, 1, 30), dice.pick(2, 30)
        if dice.chance(0.2):
            lower, upper = -30, dice.pick(0, -1)
        data |= {"lower": lower * at.load, "upper": upper * at.load}
    if kind == "sparse" or dice.chance(0.2):
        data["beta"] = dice.pick(0, *[dice.power(-5, -2)] * 7) * at.amplitude / at.rate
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
    target, alpha = at.formula(at.profile_or_zero(), at.amplitude), dice.power(-6, -1.5)
    data = {"target": target, "alpha": alpha * at.amplitude / at.rate}
    at.walls()
    return at.draw(data, at.operator(flow=True), at.amplitude)


def minimum_effort(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    alpha = dice.power(-7, -1) * at.length**at.dimension / at.rate**2
    data = {"target": at.formula(at.profile_or_zero(), at.amplitude), "alpha": alpha}
    if dice.chance(0.3):
        data["region"] = at.formula("X < 0.613")
    at.walls()
    return at.draw(data, at.operator(flow=True), at.amplitude)


def minimal_invasion(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    wells = dice.sample(["X < 0.353", "X > 0.623", "abs(X - 0.49) < 0.123"], dice.randint(1, 3))
    data: dict[str, Any] = {
        "source": at.formula(at.profile_or_zero(), 10 * at.load),
        "alpha": dice.power(-10, -1) / at.rate**2,
        "wells": [at.formula(well) for well in wells],
        "one_sided": dice.chance(0.25),
    }
    if dice.chance(0.5):
        data["observed"] = at.formula("X > 0.413")
    if dice.chance(0.3):
        for side in "1" if data["one_sided"] else "12":
            data[f"beta{side}"] = dice.power(-1, 1)
            data[f"psi{side}"] = at.formula(dice.pick("0", "-0.05", "X/10"), at.amplitude)
    at.walls()
    return at.draw(data, at.operator(flow=True), at.load)


def dirichlet_control(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units, "interval", "interval", "square", "rectangle", "disc", "l-shape")
    at.n = min(at.n, 33 if at.dimension == 1 else dice.pick(6, 7, 9))
    data: dict[str, Any] = {
        "target": at.formula(at.profile_or_zero(), at.amplitude),
        "alpha": dice.power(-5, 0) * at.length,
        "horizon": dice.power(-1.5, 1) / at.rate,
        "steps": dice.pick(5, 7, 10),
    }
    lower, upper = dice.pick((0, 0.5), (0, 0.5), (-0.5, 0), (-0.5, -0.1))
    for key, value in (("lower", lower), ("upper", upper), ("initial", dice.pick(1, -1))):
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
        data["observations"] = at.formula(
            f"{at.profile_or_zero()} + {outliers}", gain * at.amplitude
        )
    return at.draw(data, None, at.amplitude, closed_form=closed, kind=kind)


def bingham(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("general", "general", "near arrest", "channel")
    kind = "general" if dice.large else kind
    at = Setting(dice, units, *{"near arrest": ["square"], "channel": ["interval"]}.get(kind, []))
    source, viscosity, stress = at.profile_or_zero(), at.material(), dice.power(-3, -0.7)
    weight, closed = "1", None
    if kind != "general":  # The square's flow stops at 0.2651, and the channel's at 1/2.
        source, viscosity, stress = "1", "1", dice.between(0.2, 0.26)
    else:
        weight = at.weight()
        at.walls(floating=False)
    if kind == "channel":
        closed = -((1 / 2 - stress) ** 3) / 3, 2 / ((1 / 2 - stress) * at.n) ** 2
    data = {
        "source": at.formula(source, at.load),
        "viscosity": at.formula(viscosity, at.stiffness),
        "yield_stress": at.formula(weight, stress * at.load * at.length),
    }
    return at.draw(data, None, at.amplitude, closed_form=closed, kind=kind)


def denoising(dice: Dice, units: Units) -> Draw:
    kind = dice.pick("general", "general", "general", "step")
    kind = "general" if dice.large else kind
    at = Setting(dice, units, *["interval"] * (kind == "step"))
    offset, weight, closed = units.offset * at.amplitude, dice.power(-4, -1), None
    image = f"{at.profile()} + {dice.pick(0.01, 0.2)}*sin(57*X^2 + 31*X)"
    smoothing = dice.power(-5, -1) if kind == "general" and dice.chance(0.3) else 0
    if kind == "step":  # Each half moves by 2g.
        at.n, image, closed = at.n | 1, "X > 0.5", (weight - 2 * weight**2, 1e-6)
    data = {
        "image": at.formula(image, at.amplitude, offset),
        "tv_weight": at.formula("1" if closed else at.weight(), weight * at.amplitude * at.length),
        "smoothing": smoothing * at.length**2,
    }
    return at.draw(data, None, at.amplitude, offset=offset, closed_form=closed, kind=kind)


def friction(dice: Dice, units: Units) -> Draw:
    at = Setting(dice, units)
    data = {
        "source": at.formula(at.profile_or_zero(), at.load),
        "friction": at.formula(at.weight(), dice.power(-3, 0) * at.load * at.length),
    }
    at.walls()
    operator = at.operator()
    operator["reaction"] = abs(operator["reaction"])  # This problem refuses a negative one.
    if not at.boundary:  # The whole boundary is free, so only a reaction holds the state.
        operator["reaction"] = dice.pick(dice.power(-2, 2), dice.power(-6, 2)) * at.rate
    return at.draw(data, operator, at.amplitude)


FAMILIES: dict[str, Family] = {
    family.__name__.replace("_", "-"): family
    for family in (
        *(obstacle, elliptic_control, measure_control, minimum_effort, minimal_invasion),
        *(dirichlet_control, l1_fitting, bingham, denoising, friction),
    )
}
