"""What lies behind a solver's count: its work, its last steps, and its stages."""

import numpy as np
import pandas as pd

from ssncompare.arrays import Array
from ssncompare.report.markup import Math, Table, number, size_heading
from ssncompare.study.conclude.rate import run_rate, significant_residuals, terminates
from ssncompare.study.conclude.stages import Stages
from ssncompare.study.conclude.verdict import verdict

_WORK = {
    "iterations": "steps",
    "iterations_to_tolerance": "steps to tolerance",
    "coarse_iterations": "steps on coarser grids",
    "outer_iterations": "stages",
    "linear_iterations": "Krylov steps",
    "factorisations": "factorisations",
    "operator_solves": "operator solves",
}
_RATIOS = 3
_PARAMETERS = 12


def work_table(solved: pd.DataFrame, name: str, scalars: frozenset[str]) -> Table:
    """Each kind of count by n, the solvers' own included. The problem's `scalars` are not work."""
    sizes, rows = sorted(solved["n"].unique()), []
    further = solved.columns[solved.columns.get_loc("peak_mb") + 1 :]
    counts = [column for column in further if column not in scalars and _whole(solved[column])]
    own = {column: column.replace("_", " ") for column in counts}
    for solver, runs in solved.groupby("solver", sort=False):
        for column, label in (_WORK | own).items():
            if column not in runs:
                continue
            values = runs.set_index("n")[column].dropna()
            if values.any() or (len(values) and column in ("factorisations", *own)):
                rows.append([solver, label, *(number(values.get(n), ".0f") for n in sizes)])
    caption = f"Work for {name}. Factorisations and operator solves include the coarser grids"
    header = ["solver", "count", *map(size_heading, sizes)]
    return Table(caption, header, rows, {0, 1}, key_columns=2)


def ratio_table(history: pd.DataFrame, name: str) -> Table:
    """The last steps' contraction on each grid."""
    rows = []
    for (solver, n), steps in history.groupby(["solver", "n"], sort=False):
        if last := len(residuals := residual_ratios(steps)):
            errors = steps["error_ratio"].to_numpy(float)[1:last]
            cells = _last_cells(residuals) + _last_cells(errors)
            rows.append(
                [solver, str(n), str(steps["iteration"].iloc[last]), rate_name(steps), *cells]
            )
    before = [Math(f"K−{back}", f"$K-{back}$") for back in range(_RATIOS, 0, -1)]
    final = Math("K", "$K$")
    header = ["solver", Math("n", "$n$"), final, "rate", *before[1:], final, *before]
    groups = [""] * 4
    groups += [Math("residual ratio at step", r"$\|F(x_k)\|/\|F(x_{k-1})\|$ at step")] * _RATIOS
    groups += [Math("error ratio at step", r"$\|e_k\|/\|e_{k-1}\|$ at step")] * _RATIOS
    caption = (
        f"The last steps for {name}. K is the last step above the rounding error. A ratio is the "
        "value after a step divided by that before it, and can exceed 1 where a new continuation "
        "stage begins. An error is the distance to the final iterate. The rate 'finite' means "
        "that step K gains eight digits or more, after steps that did not speed up"
    )
    return Table(caption, header, rows, {0, 3}, groups=groups, key_columns=2)


def rate_name(history: pd.DataFrame) -> str:
    """One run's rate as it is shown, which tells finite termination from a speeding up."""
    return "finite" if terminates(history) else run_rate(history)


def residual_ratios(history: pd.DataFrame) -> Array:
    """A ratio for each step above the rounding error."""
    residuals = significant_residuals(history)
    with np.errstate(all="ignore"):
        return residuals[1:] / residuals[:-1]


def format_ratio(ratio: float) -> str:
    if not np.isfinite(ratio):
        return "–"
    if 0.99 < ratio < 1:
        return f"{ratio:.4f}"
    return format(ratio, ".2g" if 0.01 <= ratio < 99 or ratio == 0 else ".1e")


def stage_table(stages: Stages, solver: str, name: str) -> Table:
    """Steps by parameter and n, with a verdict for each row."""
    shown, sizes = stages.shared.head(_PARAMETERS), stages.totals.index

    def row(label: str, steps: pd.Series) -> list[str]:
        known = steps.dropna()
        cells = (number(steps[n], ".0f") for n in sizes)
        found = verdict(known.index.tolist(), known.tolist())
        return [label, *cells, "falling" if found.falling else found.name]

    rows = [row(format(parameter, ".3g"), steps) for parameter, steps in shown.iterrows()]
    if (rest := stages.totals - shown.sum()).any():
        rows.append(row("other stages", rest))
    header = ["parameter", *map(size_heading, sizes), "verdict"]
    caption = f"Steps of {solver} at each penalty or regularisation parameter, for {name}"
    return Table(caption, header, [*rows, row("total", stages.totals)], {0, len(header) - 1})


def growth_sentence(stages: Stages) -> str:
    """Where the steps that the finest grid adds to the coarsest one's are spent."""
    first, last = stages.totals.index[[0, -1]]
    if stages.totals[last] <= stages.totals[first]:
        return ""
    sentence = (
        "The steps are spread over stages, each with its own penalty or regularisation "
        f"parameter: {stages.totals[first]} steps in {_stages(stages.counts[first])} for "
        f"n = {first}, and {stages.totals[last]} in {_stages(stages.counts[last])} for n = {last}."
    )
    both = stages.shared[[first, last]].dropna()
    if both.empty:
        return sentence
    before, after = both.sum().astype(int)
    common = "one parameter" if len(both) == 1 else f"{len(both)} parameters"
    return (
        f"{sentence} At the {common} that both grids use, the coarser takes {before} steps and "
        f"the finer {after}."
    )


def _stages(count: int) -> str:
    return "1 stage" if count == 1 else f"{count} stages"


def _last_cells(ratios: Array) -> list[str]:
    """The last ratios, aligned on the right."""
    cells = [format_ratio(ratio) for ratio in ratios[-_RATIOS:]]
    return ["–"] * (_RATIOS - len(cells)) + cells


def _whole(values: pd.Series) -> bool:
    return bool((values.dropna() % 1 == 0).all())
