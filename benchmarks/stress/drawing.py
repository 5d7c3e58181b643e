"""What every family of models is made from: random choices, and a system of units."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


class Dice(random.Random):
    large = False
    """Whether to draw a grid on which the solvers use multigrid, where the problem has one."""

    def pick(self, *options: T) -> T:
        return self.choice(options)

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def between(self, low: float, high: float) -> float:
        return round(self.uniform(low, high), 3)

    def power(self, low: float, high: float) -> float:
        """Log-uniform, from 10^low to 10^high."""
        return float(f"{10 ** self.uniform(low, high):.2g}")


@dataclass(frozen=True)
class Units:
    """A family draws the same model whatever these are, and only writes it in them."""

    length: float = 1.0
    """Of space, or of time for an ODE."""
    stiffness: float = 1.0
    amplitude: float = 1.0
    offset: float = 0.0
    """In amplitudes, where the problem admits one."""

    @classmethod
    def drawn(cls, dice: Dice) -> "Units":
        offset = dice.pick(0.0, 0.0, 300.0, 1e5, -1e5)
        return cls(dice.power(-3, 3), dice.power(-6, 11), dice.power(-6, 6), offset)


@dataclass
class Draw:
    """A model, and what theory says about its solution."""

    n: int
    tables: dict[str, Any]
    field_unit: float | None = None
    """The compared field is this times that in plain units, plus `offset`."""
    offset: float = 0.0
    objective_unit: float | None = None
    closed_form: tuple[float, float] | None = None
    """The objective in plain units, and the relative discretisation error to allow."""
    kind: str = field(default="", kw_only=True)


Family = Callable[[Dice, Units], Draw]
