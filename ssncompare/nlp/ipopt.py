"""Solving an NLP with IPOPT, at its best."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ssncompare.arrays import Fields
from ssncompare.errors import InputError
from ssncompare.nlp.casadi_nlp import CasadiNlp, CasadiSolution
from ssncompare.nlp.engines import CasadiEngine, CyipoptEngine, Termination, choose_engine
from ssncompare.result import Result, Status

DEFAULT_OPTIONS: dict[str, Any] = {
    "tol": 1e-10,
    "max_iter": 1000,
    "mu_strategy": "adaptive",
    "mu_min": 1e-14,
    # The NLPs are scaled by hand, with knowledge that a gradient at the start lacks.
    "nlp_scaling_method": "none",
    # Relaxed bounds let an answer be infeasible.
    "bound_relax_factor": 0.0,
    "acceptable_iter": 0,
    # An ipopt.opt in the working directory would change results unseen.
    "option_file_name": "",
    "print_level": 0,
    "sb": "yes",
}

_CONTINUATIONS = 3
_TIGHTER = 1e-5
"""Each continuation asks for this share of the last complementarity."""
_WARM_START: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-16,
    "warm_start_bound_frac": 1e-16,
    "warm_start_slack_bound_push": 1e-16,
    "warm_start_slack_bound_frac": 1e-16,
    "warm_start_mult_bound_push": 1e-30,
    "warm_start_mult_init_max": 1e30,
    "max_iter": 60,
}
_STOPPING_OPTIONS = {"tol", "compl_inf_tol", "mu_min", "max_iter", "acceptable_iter"}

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
    build: Callable[[], Any],
    options: Mapping[str, Any],
    engine: str | None = None,
    falls_short: Callable[[Fields], bool] | None = None,
) -> Result:
    """Build a `CasadiNlp` or `PyomoNlp` and solve it; `options` override the NLP's own.

    While its answer `falls_short`, IPOPT continues from it to a smaller complementarity, unless
    `options` say when to stop. All its steps count.
    """
    engine, began = choose_engine(engine), time.perf_counter()
    nlp = build()
    if not hasattr(nlp, "stacked"):
        raise TypeError(f"expected a CasadiNlp or a PyomoNlp, not {type(nlp).__name__}")
    expressions, numbers = nlp.stacked()
    driver = CyipoptEngine if engine == "cyipopt" else CasadiEngine
    settings = DEFAULT_OPTIONS | nlp.options | dict(options)
    ipopt = driver(expressions, numbers, settings)
    result = Result({}, 0, engine=engine, build_seconds=time.perf_counter() - began)
    for continuation in range(_CONTINUATIONS + 1):
        end = ipopt.solve()
        if isinstance(nlp, CasadiNlp):
            result.fields = nlp.fields(CasadiSolution(expressions["x"], end.x, end.multipliers))
        else:
            result.fields = nlp.fields(nlp.solution(end.x, end.multipliers))
        _extend(result, end)
        finished = result.status in (Status.CONVERGED, Status.INACCURATE)
        if not (finished and falls_short) or options.keys() & _STOPPING_OPTIONS:
            break
        if continuation == _CONTINUATIONS or not falls_short(result.fields):
            break
        last = settings.get("compl_inf_tol", settings["tol"])
        goal = {"mu_init": last, "compl_inf_tol": _TIGHTER * last, "mu_min": _TIGHTER * last / 100}
        settings |= _WARM_START | goal
        start = {"x0": end.x, "lam_g0": end.multipliers, "lam_x0": end.bound_multipliers}
        ipopt = driver(expressions, numbers | start, settings)
    return result


def _extend(result: Result, end: Termination) -> None:
    """Add a run of IPOPT to the account. A continuation's start is the last step again."""
    steps = end.history[1:] if result.history else end.history
    result.history += [replace(s, iteration=s.iteration + result.iterations) for s in steps]
    result.iterations += end.iterations
    result.status = _STATUSES.get(end.reason, Status.DIVERGED)
    reason = end.reason.replace("_", " ").lower()
    result.message = "" if end.reason == "Solve_Succeeded" else f"IPOPT: {reason}"
