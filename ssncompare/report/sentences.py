"""What one solver's runs show, in sentences that quote the numbers they rest on."""

from typing import Any

import numpy as np
import pandas as pd

from ssncompare.report.evidence import format_ratio, rate_name, residual_ratios
from ssncompare.report.markup import at_most, listed
from ssncompare.result import ANSWERED, Status
from ssncompare.study.conclude.agreement import FIELD_LIMIT, OBJECTIVE_LIMIT
from ssncompare.study.conclude.diagnosis import relative
from ssncompare.study.conclude.summary import TO_TOLERANCE, verdict_to_tolerance

_RATE_WORDS = {
    "superlinear": "its last steps converge superlinearly",
    "finite": "it terminates abruptly, with one step that gains eight digits or more",
    "linear": "its last steps converge only linearly",
}
_WITH_OWN_MESHES = {
    "doubling of n": "halving of h",
    "log n": "log(1/h)",
    "like n^": "like (1/h)^",
    "power of n": "power of h",
}


def verdict_name(name: str, falling: Any) -> str:
    """The verdict as it is shown. A count that still falls is not called independent."""
    return "falling" if name == "independent" and bool(falling) else name


def is_swept(series: Any, column: str) -> bool:
    """Whether a swept parameter has taken this column of the summary."""
    return f"; {column}=" in f"; {series.parameters}"


def has_own_meshes(runs: pd.DataFrame) -> bool:
    """Whether n only names a mesh file, so that the verdict rests on the meshes' own h."""
    return bool(runs["own_mesh"].fillna(False).all())


def _in_terms_of_h(text: str, runs: pd.DataFrame) -> str:
    if not has_own_meshes(runs):
        return text
    for of_n, of_h in _WITH_OWN_MESHES.items():
        text = text.replace(of_n, of_h)
    return text


def about_solver(series: Any, runs: pd.DataFrame, history: pd.DataFrame, growth: str) -> str:
    """What follows a solver's name. `series` is its summary row, and `growth` explains a rise."""
    runs = runs.sort_values("n")
    parts = [
        _in_terms_of_h(_counts(series, runs), runs),
        _unjudged(runs),
        growth if series.verdict in ("logarithmic", "growing") else "",
        _coarser_grids(runs),
        _in_terms_of_h(_to_tolerance(series, runs), runs),
        _rates(runs, history),
        _agreement(series.side, runs),
    ]
    if series.order_reason and not series.failures and runs["error"].notna().any():
        parts.append(f"No order is fitted to its nodal errors, because {series.order_reason}.")
    return " ".join(filter(None, parts))


def about_sweep(summary: pd.DataFrame, runs: pd.DataFrame) -> str:
    """The same for all values of a sweep. `summary` and `runs` hold one solver's rows."""
    parts, solved = [], runs[runs["status"] == Status.CONVERGED]
    if len(failed := runs[~runs["status"].isin(ANSWERED)]):
        cases = listed(failed["parameters"].replace("", "the model's own values").unique())
        parts.append(f"FAILED in {len(failed)} of its {len(runs)} runs, for {cases}.")
    if len(solved):
        least, most = solved["iterations"].min(), solved["iterations"].max()
        span = f"{least}" if least == most else f"{least} to {most}"
        steps = "1 step" if span == "1" else f"{span} steps"
        parts.append(f"It took {steps} where it converged." if parts else f"took {steps}.")
    by_verdict: dict[str, list[str]] = {}
    differing = []
    for series in summary[summary["failures"] == 0].itertuples():
        name, label = verdict_name(series.verdict, series.falling), series.parameters
        by_verdict.setdefault(name, []).append(label or "the model's own values")
        second = verdict_to_tolerance(runs[runs["parameters"] == label].sort_values("n"))
        if second and (other := verdict_name(second.name, second.falling)) != name:
            differing.append(f"'{other}' for {by_verdict[name][-1]}")
    for name, labels in by_verdict.items():
        which = "every value" if len(labels) == len(summary) else listed(labels)
        parts.append(f"For {which}, {_in_terms_of_h(_behaviour(name), runs)}.")
    if differing:
        parts.append(
            f"Counted only to a relative accuracy of {FIELD_LIMIT:.0e}, the verdict differs: "
            f"it is {listed(differing)}."
        )
    return " ".join(
        filter(None, [*parts, _unjudged(runs), _agreement(summary["side"].iloc[0], runs)])
    )


def _unjudged(runs: pd.DataFrame) -> str:
    sizes = sorted(set(runs.loc[runs["status"] == Status.UNJUDGED, "n"]))
    return f"Its answers for n = {listed(sizes)} are unjudged, and may be wrong." if sizes else ""


def _behaviour(name: str) -> str:
    return {
        "independent": "the count is mesh independent on these grids",
        "falling": "the count falls under refinement, and has not yet settled",
        "logarithmic": "the count grows like log n",
        "growing": "the count grows with n",
        "undecided": "these grids do not decide whether the count is mesh independent",
    }[name]


def _counts(series: Any, runs: pd.DataFrame) -> str:
    if series.failures:
        failed = runs[~runs["status"].isin(ANSWERED)].groupby("status", sort=False)["n"]
        ends = "; ".join(f"'{status}' for n = {listed(sizes)}" for status, sizes in failed)
        return f"FAILED, with the status {ends}. So it gets no verdict on mesh independence."
    name = verdict_name(series.verdict, series.falling)
    opening = f"took {_steps(runs, 'iterations')}. {_behaviour(name).capitalize()}"
    if name == "undecided":
        return f"{opening}: {series.reason}. Run n = {series.next_size} next."
    if name == "falling" or runs["iterations"].nunique() == 1:
        return f"{opening}."
    if name == "growing" and pd.isna(series.exponent):
        opening += ", though neither like log n nor like a power of n"
    elif name == "growing":
        return f"{opening}, like n^{series.exponent:.2f}."
    if is_swept(series, "rise"):
        return f"{opening}."
    if name == "independent" and series.rise_high < 0:
        return f"{opening}: it falls at first, and then neither rises nor falls clearly."
    grids = "the counts"
    if runs["n"].max() > 17 * runs["n"].min():
        grids += " of the finest grids"
    return (
        f"{opening}: a line fitted to {grids} changes by {series.rise:+z.1f} steps for each "
        f"doubling of n (80 % bounds: {series.rise_low:+z.1f} and {series.rise_high:+z.1f})."
    )


def _steps(runs: pd.DataFrame, column: str) -> str:
    counts = runs[column].astype(int).tolist()
    noun = "step" if counts == [1] else "steps"
    return f"{', '.join(map(str, counts))} {noun} for n = {', '.join(map(str, runs['n']))}"


def _coarser_grids(runs: pd.DataFrame) -> str:
    nested = runs[runs["coarse_iterations"].fillna(0) > 0]
    if nested.empty:
        return ""
    n, steps = nested[["n", "coarse_iterations"]].iloc[-1]
    return f"These counts leave out the steps on coarser grids, which number {steps} for n = {n}."


def _to_tolerance(series: Any, runs: pd.DataFrame) -> str:
    """Solvers stop at different accuracies, so the counts are also compared at a common one."""
    if series.failures or (second := verdict_to_tolerance(runs)) is None:
        return ""
    known = runs.dropna(subset=TO_TOLERANCE)
    reached = (
        f"Its iterates are within a relative distance of {FIELD_LIMIT:.0e} of the solution after "
        f"{_steps(known, TO_TOLERANCE)}"
    )
    name = verdict_name(second.name, second.falling)
    if name == verdict_name(series.verdict, series.falling):
        return f"{reached}, which gives the same verdict."
    return f"{reached}. The two verdicts differ: at that accuracy, {_behaviour(name)}."


def _rates(runs: pd.DataFrame, history: pd.DataFrame) -> str:
    """Each rate is claimed for the grids that show it, with the ratios of the finest of them."""
    histories = dict(list(history[history["n"].isin(runs["n"])].groupby("n")))
    names = {n: rate_name(steps) for n, steps in histories.items()}
    sentences = []
    for name, words in _RATE_WORDS.items():
        if not (sizes := [n for n in names if names[n] == name]):
            continue
        grids = "On every grid" if len(sizes) == len(runs) > 1 else f"For n = {listed(sizes)}"
        ratios = residual_ratios(histories[sizes[-1]])[-3:]
        # A rise begins a new stage, with another residual. The ratios before it say nothing.
        if name != "linear" and len(rises := np.flatnonzero(~(ratios[:-1] < 1))):
            ratios = ratios[rises[-1] + 1 :]
        evidence = f"ratios of successive residuals end with {', '.join(map(format_ratio, ratios))}"
        if name == "superlinear" and len(ratios) > 1 and ratios[-1] > ratios[-2]:
            evidence += ", so only the very last step does not speed up"
        example = f"for n = {sizes[-1]}, the" if len(sizes) > 1 else "the"
        sentences.append(f"{grids} {words} ({example} {evidence}).")
    return " ".join(sentences)


def _agreement(side: str, runs: pd.DataFrame) -> str:
    if pd.isna(largest := runs["difference"].max()):
        return ""
    other = "IPOPT's" if side == "newton" else "the hand-coded solver's"
    if runs["regularised"].any():
        return (
            "It stops at a regularised solution by design, whose relative distance from "
            f"{other} answer is at most {at_most(largest)}."
        )
    compared = runs[runs["agrees"].notna()]
    if not compared["agrees"].all():
        return (
            f"It DISAGREES with {other} answer, by up to {relative(compared['difference'].max())} "
            f"in the solution (limit {FIELD_LIMIT:.0e}) and "
            f"{compared['objective_difference'].max():.1e} in the objective (limit "
            f"{OBJECTIVE_LIMIT:.0e})."
        )
    sentences = []
    if pd.notna(rejected := runs.loc[runs["agrees"].isna(), "difference"].max()):
        sentences.append(
            f"Where one of the two failed, its answer is up to {relative(rejected)} away from "
            f"{other}."
        )
    if len(compared):
        opening = "Where both converged, its" if sentences else "Its"
        limit = at_most(compared["difference"].max())
        sentences.append(f"{opening} answer agrees with {other} to a relative {limit}.")
    return " ".join(sentences)
