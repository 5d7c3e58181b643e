"""A model that is ready to run: how to build its problem, and who solves it on which sizes."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from ssncompare.errors import located
from ssncompare.model.inputs import Inputs
from ssncompare.problems.base import Problem
from ssncompare.problems.registry import NLP_SOLVERS, STATED, solver_function, solver_module
from ssncompare.study.plan.additions import Additions
from ssncompare.study.plan.fingerprint import code_digest, digest, imported_sources

Side = Literal["newton", "ipopt"]


@dataclass(frozen=True)
class Solver:
    """A Newton solver `function(problem) -> Result`, or a builder `function(problem) -> NLP`."""

    name: str
    side: Side
    function: Callable[..., Any] | None = None
    """None stands for the built-in problem's solver of this name, which is imported on demand."""

    @classmethod
    def builtin(cls, name: str) -> "Solver":
        return cls(name, "ipopt" if name in NLP_SOLVERS else "newton")

    @property
    def regularised(self) -> bool:
        """Whether it stops at a regularised solution by design."""
        return self.function is None and self.name == "ssn-paper"


@dataclass(frozen=True)
class Case:
    """Self-contained, data files included, so that it can be sent to another machine."""

    name: str
    origin: str
    """The file or catalogue name, for messages."""
    title: str
    problem: str
    make_problem: Callable[[int], Problem]
    sizes: dict[str, list[int]]
    """By solver."""
    solvers: list[Solver]
    description: dict[str, Any]
    """The resolved model, for the manifest."""
    definition: object
    """What defines the problem, whatever its sizes, solvers and options."""
    statement: tuple[str, ...] = ()
    methods: Mapping[str, str] = field(default_factory=dict)
    """What each built-in solver's name stands for on this model."""
    estimate_unknowns: Callable[[int], int] | None = None
    """Only built-in problems have one."""
    newton_options: Any = None
    ipopt_options: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """The values of the swept parameters."""
    in_python: bool = False
    """Whether a `Model` defines it, so that a user's code may take part."""
    functions: tuple[Any, ...] = ()
    """The user's code behind `make_problem`."""
    script: Path | None = None
    """The file of that `Model`. The modules beside it can be imported."""
    additions: Additions = field(default_factory=Additions)
    inputs: Inputs | None = None
    """The files that a model file reads."""
    former_definition: object = None
    """The `definition` of release 1, which lacked a constructor's defaults."""

    stated: bool = False
    """Whether a user's function builds an `Energy` or a `Control`."""

    @property
    def _solved_as(self) -> str:
        return STATED if self.stated else self.problem

    @cached_property
    def cautions(self) -> list[str]:
        sizes = [n for each in self.sizes.values() for n in each]
        return self.inputs.cautions(sizes) if self.inputs else []

    def goes_unjudged(self, solver: Solver, n: int) -> bool:
        limit = self.additions.max_judged_size
        return bool(solver.function) and solver.side == "newton" and limit is not None and n > limit

    @property
    def label(self) -> str:
        """The swept parameters as text, which tells a sweep's cases apart."""
        return "; ".join(f"{name}={value}" for name, value in self.parameters.items())

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the problem, its data, the options, and any code but the user's solvers."""
        options = self.newton_options, self.ipopt_options, *self.additions.functions
        neighbours = imported_sources(self.script) if self.script else {}
        return digest((self.make_problem, *options, code_digest(), neighbours))

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Let the user's functions import the modules beside their file."""
        if self.script is None:
            yield
            return
        sys.path.insert(0, folder := str(self.script.parent))
        try:
            yield
        finally:
            sys.path.remove(folder)

    def build(self, n: int) -> Problem:
        with located(self.origin):
            return self.make_problem(n)

    def method_of(self, solver: Solver) -> str:
        """A phrase for the report."""
        if solver.side == "ipopt":
            return "IPOPT's interior-point method"
        return "your own solver" if solver.function else self.methods[solver.name]

    def module_of(self, solver: Solver) -> str | None:
        """The module to import for a built-in solver."""
        return None if solver.function else solver_module(self._solved_as, solver.name)

    def function_of(self, solver: Solver) -> Callable[[Problem], Any]:
        if solver.function:
            return solver.function
        function = solver_function(self._solved_as, solver.name)
        if solver.side == "ipopt":
            return function
        return lambda problem: function(problem, self.newton_options)
