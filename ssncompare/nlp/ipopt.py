"""Solving an NLP with IPOPT, at its best."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from ssncompare.errors import InputError
from ssncompare.nlp.casadi_nlp import CasadiNlp, CasadiSolution
from ssncompare.nlp.engines import CasadiEngine, CyipoptEngine, choose_engine
from ssncompare.result import Result, Status

DEFAULT_OPTIONS: dict[str, Any] = {
    "tol": 1e-10,
    "max_iter": 1000,
    "mu_strategy": "adaptive",
    "mu_min": 1e-14,
    # The NLPs are scaled by hand, with knowledge that a gradient at the start lacks.
    "nlp_scaling_method": "none",
    # Relaxed bounds let an answer be infeasible, and "acceptable" is not converged.
    "bound_relax_factor": 0.0,
    "acceptable_iter": 0,
    # An ipopt.opt in the working directory would change results unseen.
    "option_file_name": "",
    "print_level": 0,
    "sb": "yes",
}

QUADRATIC_PROGRAM: dict[str, Any] = {
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
}
"""Options for an NLP with linear constraints and a quadratic objective."""

_STATUSES = {
    "Solve_Succeeded": Status.CONVERGED,
    "Feasible_Point_Found": Status.CONVERGED,
    # IPOPT's word for "solved as far as rounding allows". The judge decides if that is enough.
    "Search_Direction_Becomes_Too_Small": Status.CONVERGED,
    "Solved_To_Acceptable_Level": Status.INACCURATE,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Maximum_Iterations_Exceeded": Status.MAX_ITERATIONS,
    "Maximum_CpuTime_Exceeded": Status.TIMEOUT,
    "Maximum_WallTime_Exceeded": Status.TIMEOUT,
    "Insufficient_Memory": Status.OUT_OF_MEMORY,
}


def check_options(options: Mapping[str, Any], engine: str) -> None:
    """Refuse an option that IPOPT does not take, by trying it on a trivial NLP."""
    for name, value in options.items():
        from pyomo.common.tee import capture_output

        # IPOPT answers a bad option by printing its manual.
        with capture_output(capture_fd=True):
            try:
                refused = "invalid option" in solve_nlp(_trivial_nlp, {name: value}, engine).message
            except (RuntimeError, TypeError, ValueError):
                refused = True
        if refused:
            raise InputError(
                f"options.ipopt.{name}: IPOPT has no such option, or refuses the value {value!r}"
            )


def _trivial_nlp() -> CasadiNlp:
    nlp = CasadiNlp()
    nlp.objective = nlp.variable(lower=1) ** 2
    return nlp


def solve_nlp(
    build: Callable[[], Any], options: Mapping[str, Any], engine: str | None = None
) -> Result:
    """Build a `CasadiNlp` or `PyomoNlp` and solve it; `options` override the NLP's own."""
    engine, began = choose_engine(engine), time.perf_counter()
    nlp = build()
    if not hasattr(nlp, "stacked"):
        raise TypeError(f"expected a CasadiNlp or a PyomoNlp, not {type(nlp).__name__}")
    expressions, numbers = nlp.stacked()
    driver = CyipoptEngine if engine == "cyipopt" else CasadiEngine
    ipopt = driver(expressions, numbers, DEFAULT_OPTIONS | nlp.options | dict(options))
    build_seconds = time.perf_counter() - began
    end = ipopt.solve()
    if isinstance(nlp, CasadiNlp):
        fields = nlp.fields(CasadiSolution(expressions["x"], end.x, end.multipliers))
    else:
        fields = nlp.fields(nlp.solution(end.x, end.multipliers))
    message = f"IPOPT: {end.reason.replace('_', ' ').lower()}"
    return Result(
        fields,
        end.iterations,
        _STATUSES.get(end.reason, Status.DIVERGED),
        message="" if end.reason == "Solve_Succeeded" else message,
        history=end.history,
        engine=engine,
        build_seconds=build_seconds,
    )
