"""The order of convergence, where the errors support one."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from ssncompare.arrays import Array

_ERROR_FLOOR = 1e-7
"""An error this far below the field's variation is the solver's tolerance."""
_FIT = 0.2
"""The share by which an error may miss the fitted law."""
_LEAST_ORDER, _GREATEST_ORDER = 0.1, 8.0


class Order(NamedTuple):
    value: float = np.nan
    reason: str = ""
    """Why there is none."""


def comparable_errors(solved: pd.DataFrame) -> pd.DataFrame:
    """Those of one solver's runs whose errors can follow one law.

    An estimate on a grid that the finest does not refine includes an error of interpolation, which
    the others lack, and which is most of it close to the finest grid.
    """
    known = solved[solved["error"].notna()]
    if (known["error_kind"] == "exact").any() or known.empty:
        return known
    refined = known[solved["n"].max() % known["n"] == 0]
    return refined if len(refined) >= 2 else known[known["h"] >= 1.8 * solved["h"].min()]


def supported_order(solved: pd.DataFrame) -> Order:
    """From one solver's converged runs, from coarse to fine."""
    known = comparable_errors(solved)
    estimated = (known["error_kind"] != "exact").all()
    reference_h = solved["h"].min() if estimated else 0.0
    if len(known) < 3:
        needed = "grids that the finest one refines" if estimated else "grids"
        return Order(reason=f"it takes errors on three {needed}")
    known = known.tail(max(3, int((known["h"] <= 4.4 * known["h"].min()).sum())))
    if (known["error"] < _ERROR_FLOOR * known["error_scale"].fillna(known["norm"])).any():
        return Order(reason="the errors are as small as the solver's tolerance")
    h, errors = known["h"].to_numpy(), known["error"].to_numpy()
    if np.isnan(order := observed_order(h, errors, reference_h)) or errors[-1] >= errors[0]:
        return Order(reason="the errors do not fall like a power of h")
    if (misfit := np.expm1(np.abs(_deviations(h, errors, reference_h, order)).max())) > _FIT:
        return Order(reason=f"the errors miss the best power of h by up to {misfit:.0%}")
    return Order(order)


def observed_order(h: Array, errors: Array, reference_h: float = 0.0) -> float:
    """The p of error ≈ C hᵖ.

    For distances to the solution on a grid `reference_h`, the law is C (hᵖ − reference_hᵖ); without
    that correction a first-order method would seem to have the order 1.6.
    """
    if len(set(h)) < 2 or not (errors > 0).all() or not (h > reference_h).all():
        return np.nan
    order = minimize_scalar(
        lambda p: np.sum(_deviations(h, errors, reference_h, p) ** 2),
        bounds=(_LEAST_ORDER / 2, 2 * _GREATEST_ORDER),
        method="bounded",
        options={"xatol": 1e-9},
    ).x
    return float(order) if _LEAST_ORDER < order < _GREATEST_ORDER else np.nan


def _deviations(h: Array, errors: Array, reference_h: float, order: float) -> Array:
    """The logarithms of the errors, less those of the law with the best constant."""
    constants = np.log(errors / ((h / h[0]) ** order - (reference_h / h[0]) ** order))
    return constants - constants.mean()
