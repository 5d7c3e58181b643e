"""What lies behind a solver's count: its work, its last steps, and its stages."""

import numpy as np
import pandas as pd

from ssncompare.report.markup import Table, number
from ssncompare.study.conclude.rate import run_rate, significant_residuals
from ssncompare.study.conclude.stages import Stages
from ssncompare.study.conclude.verdict import verdict

_WORK = {
    "iterations": "steps",
    "coarse_iterations": "steps on coarser grids",
    "outer_iterations": "stages",
    "linear_iterations": "Krylov steps",
    "factorisations": "factorisations",
    "operator_solves": "operator solves",
}
_RATIOS = 5
_PARAMETERS = 12


def work_table(solved: pd.DataFrame, name: str) -> Table:
    """Each kind of count by n, the solvers' own included."""
    sizes, rows = sorted(solved["n"].unique()), []
    further = solved.columns[solved.columns.get_loc("peak_mb") + 1 :]
    own = {column: column.replace("_", " ") for column in further if _whole(solved[column])}
    for solver, runs in solved.groupby("solver", sort=False):
        for column, label in (_WORK | own).items():
            values = runs.set_index("n")[column].dropna()
            if values.any() or (len(values) and column in ("factorisations", *own)):
                rows.append([solver, label, *(number(values.get(n), ".0f") for n in sizes)])
    caption = f"Work for {name}. Factorisations and operator solves include the coarser grids"
    return Table(caption, ["solver", "count", *(f"n={n}" for n in sizes)], rows, {0, 1})


def ratio_table(history: pd.DataFrame, name: str) -> Table:
    """The last steps' contraction on each grid."""
    rows = []
    for (solver, n), steps in history.groupby(["solver", "n"], sort=False):
        kind, ratios = _last_ratios(steps)
        if len(ratios):
            span = "–".join(dict.fromkeys(map(str, ratios.index[[0, -1]])))
            cells = _cells(ratios, _RATIOS) + _cells(_residual_ratios(steps), 2)
            rows.append([solver, str(n), run_rate(steps), kind, span, *cells])
    header = ["solver", "n", "rate", "ratios of", "steps", *[""] * (_RATIOS - 1), "last"]
    header += ["", "final residual ratios"]
    caption = (
        f"Contraction in the last steps for {name}. An error is the distance to the final iterate, "
        "so the final step has no error ratio. The rate rests on the residuals, whose last two "
        "ratios are on the right"
    )
    return Table(caption, header, rows, {0, 2, 3})


def stage_table(stages: Stages, solver: str, name: str) -> Table:
    """Steps by parameter and n, with a verdict for each row."""
    shown, sizes = stages.shared.head(_PARAMETERS), stages.totals.index

    def row(label: str, steps: pd.Series) -> list[str]:
        known = steps.dropna()
        cells = (number(steps[n], ".0f") for n in sizes)
        return [label, *cells, verdict(known.index.tolist(), known.tolist()).name]

    rows = [row(format(parameter, ".3g"), steps) for parameter, steps in shown.iterrows()]
    if (rest := stages.totals - shown.sum()).any():
        rows.append(row("other stages", rest))
    header = ["parameter", *(f"n={n}" for n in sizes), "verdict"]
    caption = f"Steps of {solver} at each penalty or regularisation parameter, for {name}"
    return Table(caption, header, [*rows, row("total", stages.totals)], {0, len(header) - 1})


def growth_sentence(stages: Stages) -> str:
    """Where the steps that the finest grid adds to the coarsest one's are spent."""
    first, last = stages.totals.index[[0, -1]]
    (few, many), (short, long) = stages.totals[[first, last]], stages.counts[[first, last]]
    if many <= few:
        return ""
    both = stages.shared[[first, last]].dropna()
    if both.empty:
        lengthens = long / short >= (many / long) / (few / short)
        cause = "the path lengthens" if lengthens else "its stages take more steps"
        facts = f"{short} stages of {few / short:.1f} steps become {long} of {many / long:.1f}"
    else:
        before, after = both.sum().astype(int)
        # The other stages' steps are their number times their mean; the greater factor is named.
        rest = np.array([few - before, many - after])
        stages_of_rest = np.array([short, long]) - len(both)
        lengthens = (
            long > short and stages_of_rest[1] ** 2 * rest[0] >= stages_of_rest[0] ** 2 * rest[1]
        )
        cause = "the path lengthens" if lengthens else "the other stages take more steps"
        if after - before > (many - few) / 2:
            cause = "it takes more steps at fixed parameters"
        common = "parameter" if len(both) == 1 else f"{len(both)} parameters"
        facts = (
            f"the {common} that both grids follow cost {before} and {after} steps, the other "
            f"stages {few - before} and {many - after}, and there are {short} and {long} stages"
        )
    return f"From n = {first} to {last} its total grows mainly because {cause}: {facts}."


def _last_ratios(steps: pd.DataFrame) -> tuple[str, pd.Series]:
    """Of errors where the solver has recorded some near its end, else of residuals."""
    errors = steps.set_index("iteration")["error_ratio"].tail(_RATIOS + 1).dropna()
    if len(errors) and errors.index[-1] >= steps["iteration"].max() - 2:
        return "error", errors.tail(_RATIOS)
    return "residual", _residual_ratios(steps).tail(_RATIOS)


def _residual_ratios(steps: pd.DataFrame) -> pd.Series:
    residuals = significant_residuals(steps)
    with np.errstate(all="ignore"):
        return pd.Series(
            residuals[1:] / residuals[:-1], steps["iteration"].iloc[1 : len(residuals)]
        )


def _cells(ratios: pd.Series, count: int) -> list[str]:
    """The last ratios, aligned on the right."""
    cells = [format(ratio, ".2g" if ratio >= 0.01 else ".1e") for ratio in ratios.tail(count)]
    return [""] * (count - len(cells)) + cells


def _whole(values: pd.Series) -> bool:
    return bool((values.dropna() % 1 == 0).all())
