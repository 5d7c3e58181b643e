"""Bingham flow in a round pipe, whose solution is known in closed form."""

import math
from collections.abc import Iterator

from ssncompare.reproduce.comparison import Comparison, solved

_SOURCE = "Bingham pipe flow, closed form"
# The data of bingham-pipe, whose radius and viscosity are 1.
_PRESSURE_DROP, _YIELD_STRESS = 10.0, 2.5


def comparisons(quick: bool) -> Iterator[Comparison]:
    n = 64 if quick else 256
    coarse, fine = (solved("bingham-pipe", size, "ssn-nested") for size in (n // 2, n))
    plug, spacing = 2 * _YIELD_STRESS / _PRESSURE_DROP, 2 / n
    velocity = _PRESSURE_DROP * (1 - plug) ** 2 / 4
    flow_rate = math.pi * _PRESSURE_DROP / 8 * (1 - 4 * plug / 3 + plug**4 / 3)
    for quantity, known, computed in (
        ("plug velocity", velocity, float(fine.result.fields["state"].max())),
        ("Buckingham-Reiner flow rate", flow_rate, fine.scalars["flow_rate"]),
    ):
        yield Comparison(
            _SOURCE,
            f"bingham-pipe: {quantity}, n = {n}",
            known,
            computed,
            2 * spacing**2 * known,
            "second order: a relative error of 2h², with the rings' spacing h = 2/n",
        )
    yield Comparison(
        _SOURCE,
        f"bingham-pipe: observed order in L², n = {n // 2} to {n}",
        2.0,
        math.log2(coarse.errors["state"] / fine.errors["state"]),
        0.1,
        "the order of linear elements",
    )
    stopped = solved("bingham-pipe", 64, "ssn", {"yield_stress": _PRESSURE_DROP / 2})
    yield Comparison(
        _SOURCE,
        "bingham-pipe: largest velocity at the no-flow limit g = fR/2, n = 64",
        0.0,
        float(abs(stopped.result.fields["state"]).max()),
        1e-6 * _PRESSURE_DROP / 4,
        "a millionth of the largest velocity for g = 0",
    )
