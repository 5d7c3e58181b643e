"""One solve, in the caller's own process."""

import io
import warnings
from collections.abc import Mapping
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssncompare.api.paraview import write_for_paraview
from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError, PictureWarning, SolveError, located, optional_picture
from ssncompare.problems.builtin import BuiltinProblem, PdeProblem
from ssncompare.problems.stated.problem import StatedProblem
from ssncompare.report.findings import history_log
from ssncompare.report.markup import slug
from ssncompare.result import ANSWERED, Status, Step
from ssncompare.study.plan.runs import ModelSource, Run, check_runs, plan_cases, plan_runs
from ssncompare.study.run.judge import Judged
from ssncompare.study.run.solving import solve_and_judge
from ssncompare.study.store.files import csv_text, write_atomically
from ssncompare.study.store.folder import make_folder
from ssncompare.study.store.ledger import ledger_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Solution:
    """An answer that the judge has accepted."""

    def __init__(self, run: Run, judged: Judged) -> None:
        self._run, self._judged = run, judged
        self.status: Status = judged.status
        self.message: str = judged.message
        """What the judge has to add, such as a singular arc."""
        self.objective: float = judged.objective
        self.residual: float = judged.residual
        self.iterations: int = judged.result.iterations
        self.scalars: dict[str, float] = judged.scalars
        """The problem's own numbers, such as c or tau."""
        self.history: pd.DataFrame = history_table(judged)
        fields, points = judged.presented()
        self.fields: Fields = fields
        """For a problem on a domain, nodal fields have a value for each row of `points`."""
        self.points: Array | None = points

    def plot(self, field: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A Matplotlib figure of the solution: its first picture, or the one named by `field`.

        With `ax`, it is drawn into those axes, and their figure is returned.
        """
        from ssncompare.report.plots import plot_panel

        panels, fault = self._judged.pictures()
        with located("plot"):
            if not panels:
                raise InputError(fault or "this problem defines no pictures")
            return plot_panel(panels, field, ax)

    def save(self, folder: str | Path) -> list[Path]:
        """Write the fields (.npz, and .vtu on a domain), the history and pictures; name them.

        Fields that depend on time also become a series for ParaView, of which the .pvd is named.
        """
        make_folder(folder := Path(folder))
        problem, run = self._judged.problem, self._run
        stem = f"{slug(run.case.name)}-{slug(run.solver.name)}-n{run.n}"
        arrays = io.BytesIO()
        stored: Fields = {"points": self.points, **self.scalars, **self.fields}
        if isinstance(problem, StatedProblem):
            stored |= {f"points_{name}": points for name, points in problem.places.items()}
            stored["times"] = problem.times
        present: Fields = {name: value for name, value in stored.items() if value is not None}
        np.savez(arrays, **present)
        contents = {".npz": arrays.getvalue(), "-history.csv": csv_text(self.history).encode()}
        for index, (_, png) in enumerate(self._pictures(), 1):
            contents[f"-{index}.png"] = png
        paths = [folder / f"{stem}{ending}" for ending in contents]
        for path, content in zip(paths, contents.values(), strict=True):
            write_atomically(path, content)
        if isinstance(problem, PdeProblem):
            paths[1:1] = write_for_paraview(folder, stem, problem.space, self._nodal(problem))
        if isinstance(problem, BuiltinProblem) and (
            own := problem.export(self._judged.result.fields)
        ):
            with ledger_of(folder) as ledger:  # A user's file may well have such a name.
                paths += [folder / ledger.write(name, content) for name, content in own.items()]
        return paths

    def _nodal(self, problem: PdeProblem[Any]) -> Fields:
        """The arrays with a row for each node, and `times` if the problem has those."""
        own, size = self._judged.result.fields, problem.space.size
        nodal = problem.nodal(own)
        # A solver's own fields have a row for each step, and there may be as many steps as nodes.
        by_step = {k for k, v in own.items() if "times" in nodal and self.fields.get(k) is v}
        presented = {
            name: values
            for name, values in self.fields.items()
            if name not in by_step and np.shape(values)[:1] == (size,)
        }
        kept = {k: v for k, v in nodal.items() if k == "times" or np.shape(v)[:1] == (size,)}
        return kept | presented

    def _pictures(self) -> list[tuple[str, bytes]]:
        """The title and the PNG of each picture that can be made, with a warning for the others."""
        from ssncompare.report.pictures import draw
        from ssncompare.report.style import house_style, png_bytes

        name, pictures = self._run.case.name, []
        panels, fault = self._judged.pictures()
        if fault:
            warnings.warn(f"{name}: {fault}", PictureWarning, stacklevel=1)
        for panel in panels:
            with optional_picture(f"{name}, {panel.title}"), house_style():
                pictures.append((panel.title, png_bytes(draw(panel))))
        return pictures

    def _repr_html_(self) -> str:
        from ssncompare.report import notebook

        shown = self._pictures()
        text = "; ".join(filter(None, (repr(self), self.message)))
        return notebook.cell(text, [history_log(self.history)] * (len(self.history) > 0), shown)

    def __repr__(self) -> str:
        numbers = {"objective": self.objective, **self.scalars}
        values = "".join(f", {name} {value:.8g}" for name, value in numbers.items())
        return f"{self.status} in {self.iterations} steps{values}, residual {self.residual:.1e}"


def solve(
    model: ModelSource,
    n: int | None = None,
    *,
    solver: str | None = None,
    set: Mapping[str, Any] | None = None,
    ipopt: str | None = None,
) -> Solution:
    """Solve once, by default with the model's first solver on its finest grid.

    Raises `InputError` for bad input, and `SolveError` unless the judge accepts the answer.
    """
    run = plan_solve(model, n, solver, set, ipopt)
    return accepted(run, solve_and_judge(run.case, run.solver, run.n, run.engine))


def plan_solve(
    model: ModelSource,
    n: int | None,
    solver: str | None,
    settings: Mapping[str, Any] | None,
    engine: str | None,
) -> Run:
    sizes, solvers = (None if n is None else [n]), (None if solver is None else [solver])
    cases = plan_cases([model], sizes=sizes, solvers=solvers, settings=settings, own_sweeps=False)
    if len(cases) > 1:
        raise InputError(f"{model}: it defines {len(cases)} models, and solve takes one")
    runs = plan_runs(cases, engine)
    run = max((run for run in runs if run.solver == runs[0].solver), key=lambda run: run.n)
    check_runs([run])
    return run


def accepted(run: Run, judged: Judged) -> Solution:
    if judged.status not in ANSWERED:
        raise SolveError(
            f"{run.case.name}, {run.solver.name}, n = {run.n}: {judged.status}: {judged.message}",
            judged.result.fields,
        )
    return Solution(run, judged)


def history_table(judged: Judged) -> pd.DataFrame:
    columns = [field.name for field in dataclass_fields(Step)]
    return pd.DataFrame(map(vars, judged.result.history), columns=columns)
