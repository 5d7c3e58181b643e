"""Nonsmooth problems solved twice, by semismooth Newton and by IPOPT, over refined grids.

The names in `__all__` are the public interface. They are imported on first use, which keeps the
command line quick to start and CasADi and Pyomo out of processes that do not need them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssncompare.api.gate import assert_baseline
    from ssncompare.api.solution import Solution, solve
    from ssncompare.api.study import Study, load, run
    from ssncompare.errors import InputError, SolveError
    from ssncompare.newton.blocks import semismooth_newton
    from ssncompare.newton.derivative_check import check_derivative
    from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
    from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
    from ssncompare.problems.base import Problem
    from ssncompare.result import Result, Status, Step
    from ssncompare.space.box import Box
    from ssncompare.space.sample import Sample
    from ssncompare.space.shapes import Disc, LShape
    from ssncompare.statement.terms.piecewise import L1, Bounds
    from ssncompare.statement.terms.radial import Ball, GroupNorm
    from ssncompare.statement.users import Control, Energy
    from ssncompare.study.conclude.verdict import verdict
    from ssncompare.study.plan.command import Command
    from ssncompare.study.plan.user_model import Model

__version__ = "0.3.0"

_MODULES = {
    "api.solution": ("Solution", "solve"),
    "api.gate": ("assert_baseline",),
    "api.study": ("Study", "load", "run"),
    "errors": ("InputError", "SolveError"),
    "newton.blocks": ("semismooth_newton",),
    "newton.derivative_check": ("check_derivative",),
    "nlp.casadi_nlp": ("CasadiNlp", "casadi_matrix"),
    "nlp.pyomo_nlp": ("PyomoNlp", "pyomo_product", "pyomo_variable"),
    "problems.base": ("Problem",),
    "result": ("Result", "Status", "Step"),
    "space.box": ("Box",),
    "space.sample": ("Sample",),
    "space.shapes": ("Disc", "LShape"),
    "statement.terms.piecewise": ("Bounds", "L1"),
    "statement.terms.radial": ("Ball", "GroupNorm"),
    "statement.users": ("Control", "Energy"),
    "study.conclude.verdict": ("verdict",),
    "study.plan.command": ("Command",),
    "study.plan.user_model": ("Model",),
}
__all__ = [
    "L1",
    "Ball",
    "Bounds",
    "Box",
    "CasadiNlp",
    "Command",
    "Control",
    "Disc",
    "Energy",
    "GroupNorm",
    "InputError",
    "LShape",
    "Model",
    "Problem",
    "PyomoNlp",
    "Result",
    "Sample",
    "Solution",
    "SolveError",
    "Status",
    "Step",
    "Study",
    "assert_baseline",
    "casadi_matrix",
    "check_derivative",
    "load",
    "pyomo_product",
    "pyomo_variable",
    "run",
    "semismooth_newton",
    "solve",
    "verdict",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"ssncompare.{module}"), name)
    raise AttributeError(f"module 'ssncompare' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
