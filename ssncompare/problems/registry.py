"""The built-in problems by name. They are imported on demand, to keep start-up quick."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ssncompare.errors import InputError, suggestion
from ssncompare.problems.builtin import BuiltinProblem

# The problem's name, then its folder and the class in that folder's problem.py.
PROBLEMS = {
    "bingham": ("total_variation", "Bingham"),
    "denoising": ("total_variation", "Denoising"),
    "dirichlet-control": ("dirichlet_control", "DirichletControl"),
    "elliptic-control": ("pde_control", "EllipticControl"),
    "exit-time": ("exit_time", "ExitTime"),
    "friction": ("total_variation", "Friction"),
    "l1-fitting": ("l1_fitting", "L1Fitting"),
    "measure-control": ("measure_control", "MeasureControl"),
    "minimal-invasion": ("minimal_invasion", "MinimalInvasion"),
    "minimum-effort": ("minimum_effort", "MinimumEffort"),
    "obstacle": ("obstacle", "Obstacle"),
    "parabolic-control": ("pde_control", "ParabolicControl"),
    "time-optimal": ("time_optimal", "TimeOptimal"),
}
STATED = "stated"
"""The folder that serves a user's `Energy` or `Control`. No model file can name it."""
NLP_SOLVERS = ("casadi", "pyomo")


def problem_class(name: str) -> type[BuiltinProblem[Any]]:
    if name not in PROBLEMS:
        raise InputError(f"problem: unknown problem '{name}'; {suggestion(name, PROBLEMS)}")
    folder, title = PROBLEMS[name]
    return getattr(import_module(f"ssncompare.problems.{folder}.problem"), title)


def problems_with_key(key: str) -> list[str]:
    """Those whose [data] has this key, in any letter case. It imports every problem."""
    schemas = {name: problem_class(name).Data.model_fields for name in PROBLEMS}
    return [name for name, keys in schemas.items() if key.lower() in map(str.lower, keys)]


def solver_module(problem: str, solver: str) -> str:
    folder = STATED if problem == STATED else PROBLEMS[problem][0]
    return f"ssncompare.problems.{folder}.{'nlp' if solver in NLP_SOLVERS else 'ssn'}"


def solver_function(problem: str, solver: str) -> Callable[..., Any]:
    """`function(problem, options) -> Result`, or for IPOPT `function(problem) -> NLP`."""
    name = f"{solver}_nlp" if solver in NLP_SOLVERS else solver.replace("-", "_")
    return getattr(import_module(solver_module(problem, solver)), name)


def solver_of(problem: BuiltinProblem[Any], solver: str) -> Callable[..., Any]:
    """`solver_function` for a problem that has been built."""
    titles = [kind.__name__ for kind in type(problem).__mro__]
    name = next(name for name, (_, title) in PROBLEMS.items() if title in titles)
    return solver_function(name, solver)


def search_function(problem: str, solver: str) -> Callable[..., None] | None:
    """The side's way to try further starts, if it has one; see `starts`."""
    return getattr(import_module(solver_module(problem, solver)), "search", None)
