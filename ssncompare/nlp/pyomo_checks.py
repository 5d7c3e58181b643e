"""What a Pyomo model may hold that the way to IPOPT would change or cannot carry."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ssncompare.errors import InputError

# By their numbers in the .nl format.
_FUNCTIONS = {"47": "atanh", "50": "asinh", "52": "acosh"}


def only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives) or "none"
        raise InputError(f"the Pyomo model needs exactly one active objective, and has {names}")
    return objectives[0]


def check_components(model: Any) -> None:
    if not model.is_constructed():
        raise InputError("the Pyomo model is abstract; return its create_instance()")
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if kind in ("DerivativeVar", "Integral") or (
            kind == "ContinuousSet" and not component.get_discretization_info()
        ):
            raise InputError(
                f"the Pyomo model's {kind} '{component.name}' is not discretised; "
                "apply dae.finite_difference or dae.collocation first"
            )
        if kind in ("SOSConstraint", "Disjunct", "Complementarity", "ExternalFunction"):
            raise InputError(
                f"the Pyomo model's {kind} '{component.name}' cannot be passed to IPOPT"
            )


def check_variables(variables: Iterable[Any]) -> None:
    for variable in variables:
        if not variable.is_continuous():
            raise InputError(
                f"the Pyomo variable '{variable.name}' is integer, and IPOPT would relax it; "
                "fix it, or make it continuous"
            )
        if variable.value is not None and not np.isfinite(variable.value):
            raise InputError(f"the Pyomo variable '{variable.name}' starts at {variable.value}")


def unreadable(error: RuntimeError) -> InputError:
    """CasADi's refusal of an .nl file, in the model's terms."""
    text = str(error).strip().splitlines()[-1]
    code = re.search(r"operation: (\d+)", text)
    if code and code[1] in _FUNCTIONS:
        return InputError(f"the Pyomo model uses {_FUNCTIONS[code[1]]}; write it with log")
    if "If-then-else" in text:
        return InputError("the Pyomo model uses Expr_if; IPOPT needs a smooth expression")
    return InputError(f"CasADi cannot read the Pyomo model: {text.partition(': ')[2] or text}")
