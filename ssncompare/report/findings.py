"""What the tables say, in sentences and in tables fit for reading."""

from typing import Any

import pandas as pd

from ssncompare.problems.plain import UNCHECKED
from ssncompare.report.markup import Table, number, seconds
from ssncompare.result import Status
from ssncompare.study.columns import CASE
from ssncompare.study.conclude.agreement import FIELD_LIMIT, OBJECTIVE_LIMIT
from ssncompare.study.conclude.diagnosis import SIDES_AGREE
from ssncompare.study.conclude.tables import Tables


def case_name(model: str, parameters: str) -> str:
    return f"{model} ({parameters})" if parameters else model


def headline(tables: Tables) -> list[str]:
    """Whether the sides agree, and whether any run failed."""
    runs = tables.runs
    failed, compared = int((runs["status"] != Status.CONVERGED).sum()), runs["agrees"].dropna()
    if compared.empty:
        agreement = "Nothing was compared: no grid has a converged run from each side"
        if (largest := runs.loc[runs["status"] != Status.CONVERGED, "difference"].max()) >= 0:
            agreement = f"No grid has two accepted sides; they differ by up to {largest:.1e}"
        if failed and tables.faults["message"].str.endswith(SIDES_AGREE).all():
            agreement = f"The judge rejects every answer, but {SIDES_AGREE}"
    elif compared.all():
        agreement = (
            f"The two sides agree in all {len(compared)} compared runs: they differ by at most "
            f"{runs.loc[compared.index, 'difference'].max():.1e} in the solution and "
            f"{runs.loc[compared.index, 'objective_difference'].max():.1e} in the objective"
        )
    else:
        agreement = (
            f"The two sides DISAGREE in {(~compared).sum()} of {len(compared)} compared runs"
        )
    ending = (
        f"{failed} of {len(runs)} runs FAILED." if failed else f"All {len(runs)} runs converged."
    )
    unchecked = runs["message"].str.extract(f"{UNCHECKED} ([^;]*)")[0].dropna().unique()
    if len(unchecked):
        ending += f" But {UNCHECKED} {', '.join(unchecked)}."
    return [agreement + _worst_bound(runs), ending]


def _worst_bound(runs: pd.DataFrame) -> str:
    """The judge's bounds on the error, as the end of the opening sentence."""
    accepted = runs[runs["status"] == Status.CONVERGED]
    if (bounds := accepted["error_bound"].dropna()).empty:
        return "."
    which = (
        "every answer"
        if len(bounds) == len(accepted)
        else f"{len(bounds)} of the {len(accepted)} answers"
    )
    floors = int(accepted["absolute_floor"].sum())
    constant = f" ({floors} are constant, and measured against an absolute floor)" if floors else ""
    return f"; the judge bounds the relative error of {which} by {bounds.max():.1e}{constant}."


def overview(tables: Tables) -> Table:
    """A row for each case, and a verdict for each solver."""
    solvers = tables.summary.sort_values("side", ascending=False, kind="stable")["solver"].unique()
    rows = []
    for key, summary in tables.summary.groupby(CASE, sort=False):
        verdicts = {s.solver: "FAILED" if s.failures else s.verdict for s in summary.itertuples()}
        compared = summary["agrees"].dropna()
        agree = _yes_or_no(compared.all() if len(compared) else None) or "not compared"
        rows.append([case_name(*key), agree, *(verdicts.get(solver, "") for solver in solvers)])
    header = ["model", "sides agree", *solvers]
    caption = "Agreement, and how each solver's iteration count behaves under refinement"
    return Table(caption, header, rows, set(range(len(header))))


def fault_table(tables: Tables) -> Table:
    rows = [
        [case_name(r.model, r.parameters), r.solver, str(r.n), _fault(r), r.message]
        for r in tables.faults.itertuples()
    ]
    header = ["model", "solver", "n", "status", "message"]
    return Table("Runs that failed or disagree", header, rows, {0, 1, 3, 4})


def counts_table(runs: pd.DataFrame, summary: pd.DataFrame, name: str) -> Table:
    """Iteration counts by n: a row for each solver, and in a sweep for each parameter value."""
    sizes, swept = sorted(runs["n"].unique()), bool(summary["parameters"].any())
    cells = {
        (r.parameters, r.solver, r.n): str(r.iterations)
        if r.status == Status.CONVERGED
        else r.status
        for r in runs.itertuples()
    }
    place = {solver: index for index, solver in enumerate(summary["solver"].unique())}
    rows = []
    for s in sorted(summary.itertuples(), key=lambda s: place[s.solver]):
        label = [s.parameters] if swept else []
        rows.append(
            [
                s.solver,
                *label,
                *(cells.get((s.parameters, s.solver, n), "") for n in sizes),
                s.verdict + ("" if pd.isna(s.exponent) else f" n^{s.exponent:.2f}"),
                "" if _swept(s, "rate") else s.rate,
                _yes_or_no(s.agrees),
                number(s.difference, ".1e"),
                number(s.order, ".2f"),
            ]
        )
        own = runs[(runs["parameters"] == s.parameters) & (runs["solver"] == s.solver)]
        if own["coarse_iterations"].fillna(0).any():
            totals = (own["iterations"] + own["coarse_iterations"]).set_axis(own["n"])
            steps = (number(totals.get(n), "d") for n in sizes)
            rows.append(["+ coarser grids", *label, *steps, *[""] * 5])
    header = ["solver", *(["parameters"] if swept else []), *(f"n={n}" for n in sizes)]
    text = {0, int(swept), len(header), len(header) + 1, len(header) + 2}
    header += ["verdict", "rate", "agrees", "difference", "order"]
    return Table(f"Iteration counts for {name}", header, rows, text)


def runs_table(runs: pd.DataFrame, name: str) -> Table:
    """Each run of one case."""
    own = ["c", "tau", "alpha", "noise_level", *runs.columns[runs.columns.get_loc("peak_mb") + 1 :]]
    own = [k for k in own if k in runs and runs[k].notna().any() and f"{k}=" not in name]
    rows = [
        [
            run["solver"],
            str(run["n"]),
            number(run["unknowns"], "d"),
            run["status"],
            number(run["iterations"], "d"),
            number(run["objective"], ".8g"),
            *(number(run[column], ".6g") for column in own),
            number(run["residual"], ".1e"),
            number(run["error_bound"], ".1e") + ("*" if run["absolute_floor"] is True else ""),
            number(run["difference"], ".1e"),
            number(run["error"], ".2e"),
            seconds(run["seconds"]),
            number(run["peak_mb"], ".0f"),
        ]
        for run in runs.to_dict("records")
    ]
    error = "error" if (runs["error_kind"] == "exact").any() else "est. error"
    header = ["solver", "n", "unknowns", "status", "steps", "objective"]
    header += [column.replace("_", " ") for column in own]
    header += ["residual", "bound", "difference", error, "seconds", "MB"]
    note = " (*: the solution is constant, so an absolute floor decided)" * bool(
        runs["absolute_floor"].any()
    )
    if (runs["n"].max() % runs.loc[runs["error_kind"] == "estimate", "n"]).any():
        note += (
            ". Where the finest grid does not refine a grid, its interpolation adds to the error"
        )
    return Table(f"All runs of {name}{note}", header, rows, {0, 3})


def history_log(history: pd.DataFrame) -> Table:
    """One solve's steps, without the columns that its solver leaves empty."""
    formats = {"iteration": ".0f", "stage": ".0f", "parameter": ".3g", "residual": ".3e"}
    formats |= {"step_length": ".3g", "active": ".0f", "linear_iterations": ".0f"}
    shown = [name for name in formats if name == "iteration" or history[name].fillna(0).any()]
    rows = [[number(s[name], formats[name]) for name in shown] for s in history.to_dict("records")]
    return Table("Iterations", [name.replace("_", " ") for name in shown], rows, set())


def sentence(series: Any, runs: pd.DataFrame, growth: str = "") -> str:
    """One solver's findings. `series` is its row of the summary, and `growth` explains a rise."""
    parts = [_verdict(series, runs), growth if series.verdict in ("logarithmic", "growing") else ""]
    if runs["coarse_iterations"].fillna(0).any():
        last = runs.dropna(subset="coarse_iterations").iloc[-1]
        parts.append(f"For n = {last.n} it took {last.coarse_iterations} more on coarser grids.")
    if not _swept(series, "rate") and series.rate != "undecided":
        parts.append(f"Its last steps above the rounding error converge {series.rate}ly.")
    parts.append(_agreement(series, runs).strip())
    if series.order_reason:
        parts.append(f"No order of convergence is given, for {series.order_reason}.")
    return " ".join(filter(None, parts))


def _verdict(series: Any, runs: pd.DataFrame) -> str:
    if series.failures:
        failed = runs[runs["status"] != Status.CONVERGED]
        ends = ", ".join(f"{run.status} at n = {run.n}" for run in failed.itertuples())
        return f"has no verdict, because it failed: {ends}."
    counts, sizes = series.counts.replace(" ", ", "), ", ".join(map(str, runs["n"]))
    evidence = f"{counts} steps for n = {sizes}"
    if series.verdict == "undecided":
        advice = f"run n = {series.next_size} next"
        return f"took {evidence}. That is undecided: {series.reason}; {advice}."
    evidence += f", where a doubling adds {series.rise_low:z.1f} to {series.rise_high:z.1f}"
    if series.verdict == "independent":
        return f"is mesh independent on these grids: {evidence}."
    if series.verdict == "logarithmic":
        return f"needs more steps on finer grids, along a line in log n: {evidence}."
    if pd.isna(series.exponent):
        return f"is not mesh independent: {evidence}. No line in log n fits, and no power of n."
    return f"is not mesh independent: {evidence}. The count grows like n^{series.exponent:.2f}."


def _swept(series: Any, column: str) -> bool:
    """Whether a swept parameter has taken this column of the summary."""
    return f"; {column}=" in f"; {series.parameters}"


def _agreement(series: Any, runs: pd.DataFrame) -> str:
    if pd.isna(series.difference):
        return ""
    if runs["regularised"].any():
        return (
            " It stops at a regularised solution by design; "
            f"its regularisation error is at most {series.difference:.1e}."
        )
    other = "IPOPT" if series.side == "newton" else "the Newton side"
    if pd.isna(series.agrees):
        return f" It differs from {other} by up to {series.difference:.1e}, where a run failed."
    if series.agrees:
        return f" It agrees with {other} to {series.difference:.1e}."
    return (
        f" It DISAGREES with {other}, by up to {series.difference:.1e} in the solution (limit "
        f"{FIELD_LIMIT:.0e}) and {runs['objective_difference'].max():.1e} in the objective (limit "
        f"{OBJECTIVE_LIMIT:.0e})."
    )


def _fault(run: Any) -> str:
    return "disagrees" if run.status == Status.CONVERGED else run.status


def _yes_or_no(value: Any) -> str:
    return "" if pd.isna(value) else "yes" if value else "NO"
