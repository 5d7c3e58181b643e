"""A drawn domain with its operator and boundary. Formulas are in X = x / length, and Y and Z.

In plain units no diffusion has an eigenvalue below 1. That bounds the least eigenvalue of the
operator from below, so that the negative reactions and transfers leave it positive definite.
"""

import re
from math import cos, pi, sin
from typing import Any

from stress.drawing import Dice, Draw, Units

_SIZES = {1: (33, 50, 75, 128, 201), 2: (9, 12, 15, 17, 22, 27), 3: (5, 6, 7)}
_LARGE_SIZES = {2: (181, 192), 3: (19, 20)}
"""Multigrid takes over at 30,000 unknowns in 2D, and at 5000 in 3D."""
_LARGE_SHAPES = ("square", "square", "rectangle", "cube")
_SHAPES = ("interval", "interval", "square", "square", "rectangle", "disc", "l-shape", "cube")
_PROFILES = ("sin(7*X)", "(X > 0.473)", "X - 0.3", "exp(-20*(X - 0.4)^2)", "1", "abs(X - 0.6)")
_PLANE_PROFILES = ("sin(3*X)*cos(5*Y)", "((X - 0.4)^2 + (Y - 0.55)^2 < 0.103)", "X*Y - 0.2")


class Setting:
    """A domain and an operator, in some units."""

    def __init__(self, dice: Dice, units: Units, *shapes: str) -> None:
        self.dice, self.shape = (
            dice,
            dice.pick(*(shapes or (_LARGE_SHAPES if dice.large else _SHAPES))),
        )
        self.dimension = {"interval": 1, "cube": 3}.get(self.shape, 2)
        self.n = dice.pick(*(_LARGE_SIZES if dice.large and not shapes else _SIZES)[self.dimension])
        self.length = 1.0 if self.shape == "l-shape" else units.length
        self.stiffness, self.amplitude = units.stiffness, units.amplitude
        self.rate = self.stiffness / self.length**2
        """The unit of the operator."""
        self.load = self.rate * self.amplitude
        self.conductance = self.stiffness / self.length
        self.boundary: dict[str, dict[str, Any]] = {}
        self.sides = sides = [1, 0.4] if self.shape == "rectangle" else [1] * self.dimension
        self.domain: dict[str, Any] = {
            "disc": {"shape": "disc", "radius": self.length},
            "l-shape": {"shape": "l-shape"},
        }.get(self.shape, {"bounds": [[0, side * self.length] for side in sides]})

    def formula(self, text: object, unit: float = 1.0, offset: float = 0.0) -> str:
        text = re.sub("[XYZS]", lambda name: f"({name[0].lower()}/{self.length!r})", str(text))
        return (f"{offset!r} + " if offset else "") + (text if unit == 1 else f"{unit!r}*({text})")

    def profile(self) -> str:
        profile = self.dice.pick(*_PROFILES, *_PLANE_PROFILES * (self.dimension > 1))
        return f"-({profile})" if self.dice.chance(0.25) else profile

    def profile_or_zero(self) -> str:
        return "0" if self.dice.chance(0.06) else self.profile()

    def weight(self) -> str:
        """For a term that is not smooth. It may vanish, everywhere or in a part."""
        return self.dice.pick("1", "1", "1 + 10*(X > 0.473)", "X > 0.473", "0")

    def jump(self) -> str:
        inclusion = "(X - 0.5)^2" + " + (Y - 0.2)^2" * (self.dimension > 1) + " < 0.027"
        return self.dice.pick("X > 0.533", inclusion)

    def material(self) -> str:
        jump = f"where({self.jump()}, {self.dice.power(1, 8)}, 1)"
        return self.dice.pick("1", "1", "1", "1 + X^2", jump, jump)

    def _tensor(self) -> list[list[float]]:
        """I + (ratio − 1) d dᵀ for a unit vector d, which may lie along an axis."""
        dice = self.dice
        angle, tilt = dice.pick(0, dice.between(0, pi), dice.between(0, pi)), dice.between(0, 1)
        along = [cos(angle), sin(angle)]
        if self.dimension == 3:
            along = [cos(tilt) * along[0], cos(tilt) * along[1], sin(tilt)]
        excess, axes = dice.power(0.3, 2) - 1, range(self.dimension)
        return [[(i == j) + excess * (along[i] * along[j]) for j in axes] for i in axes]

    def _diffusion(self) -> Any:
        dice, unit = self.dice, self.stiffness
        if self.dimension == 1 or dice.chance(0.7):
            material = self.material()
            return unit if material == "1" else self.formula(material, unit)
        outer = self._tensor()
        if dice.chance(0.4):
            return [[unit * entry for entry in row] for row in outer]
        inner, contrast, jump = self._tensor(), dice.power(0, 4), self.jump()
        return [
            [
                self.formula(f"where({jump}, {contrast * inside!r}, {outside!r})", unit)
                for inside, outside in zip(*rows, strict=True)
            ]
            for rows in zip(inner, outer, strict=True)
        ]

    def _reaction(self, diffusion: Any) -> float:
        """In plain units. It makes some operators nearly singular, but none indefinite."""
        dice, parts = self.dice, self.boundary.values()
        if parts and not any("value" in part or part.get("transfer") for part in parts):
            return dice.power(-6, -1)
        if dice.chance(0.3):
            return dice.power(0, 3)
        if dice.chance(0.6) or any(part.get("transfer", 0) < 0 for part in parts):
            return 0.0
        if parts:
            return -dice.between(0.1, 1.5) if "value" in self.boundary["all"] else 0.0
        if diffusion == self.stiffness and "bounds" in self.domain:
            least = sum((2 * self.n / side * sin(pi / 2 / self.n)) ** 2 for side in self.sides)
            return -least * (1 - dice.power(-4, -1))
        return -dice.between(0.5, 5)

    def operator(self, *, flow: bool = False) -> dict[str, Any]:
        """Call this after `walls`, for they decide which reactions are valid."""
        dice, diffusion = self.dice, self._diffusion()
        table = {"diffusion": diffusion, "reaction": self._reaction(diffusion) * self.rate}
        if flow and dice.chance(0.2):
            speeds = [dice.between(-5, 5) for _ in range(self.dimension)]
            table["convection"] = [speed * self.stiffness / self.length for speed in speeds]
        return table

    def walls(
        self, offset: float = 0.0, *, chance: float = 0.35, warm: bool = True, floating: bool = True
    ) -> None:
        """Perhaps give the far end of the domain, and the rest, conditions of their own.

        With `floating` they may all be fluxes, so that only a reaction holds the state.
        """
        dice = self.dice
        if not dice.chance(chance):
            return
        transfer = dice.pick(dice.power(-1, 3), dice.power(-1, 3), dice.power(-5, -1))
        transfer, flux = transfer * self.conductance, self.conductance * self.amplitude
        gain = -dice.pick(0, *[dice.between(0.1, 0.6)] * 3) * self.conductance
        level = self.formula(
            dice.pick("0", "-0.05", "X/20" if warm else "0"), self.amplitude, offset
        )
        held, insulated = {"value": level}, {"flux": 0}
        heated = {"flux": self.formula(dice.pick("0", "0.3" if warm else "0", "-X/2"), flux)}
        cooled = {"transfer": transfer, "flux": transfer * offset}
        gaining = {"transfer": gain, "flux": gain * offset}
        end, rest = dice.pick(
            *((heated, held), (held, insulated), (cooled, insulated), (heated, cooled)),
            *((held, cooled), (gaining, held), (gaining, held)),
            *[(dice.pick(heated, insulated), insulated)] * floating,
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
