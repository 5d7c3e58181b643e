"""The opening of a report: first what went wrong and what to try, and then what holds."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from ssncompare.problems.plain import UNCHECKED
from ssncompare.report.markup import at_most, listed
from ssncompare.result import ANSWERED, Status
from ssncompare.study.columns import RUN, SERIES
from ssncompare.study.conclude.agreement import FIELD_LIMIT
from ssncompare.study.conclude.cautions import cautions
from ssncompare.study.conclude.diagnosis import (
    DIFFERS_MOST,
    SIDES_AGREE,
    difference_order,
    relative,
)
from ssncompare.study.conclude.rate import run_rates, series_rate
from ssncompare.study.conclude.tables import Tables

_NAMED = 3
"""So many solvers get a sentence of each kind. The table of faults has them all."""
_OWN_SOLVER = "your own solver"


def headline(tables: Tables) -> list[str]:
    """The findings of a whole study, a paragraph each."""
    runs, faults = tables.runs, tables.faults
    paragraphs = [
        _tally(tables),
        *_worst_faults(tables),
        *(f"Warning for {caution}." for caution in cautions(tables)),
        *list(_other_discretisations(tables))[:_NAMED],
        *list(_linear_rates(tables))[:_NAMED],
        " ".join(filter(None, (_agreement(runs, faults), _worst_bound(runs)))),
    ]
    unchecked = runs["message"].str.extract(f"{UNCHECKED} ([^;]*)")[0].dropna().unique()
    if len(unchecked):
        paragraphs.append(f"Note that {UNCHECKED} {', '.join(unchecked)}.")
    return list(filter(None, paragraphs))


def _tally(tables: Tables) -> str:
    runs = tables.runs
    failed, compared = int((~runs["status"].isin(ANSWERED)).sum()), runs["agrees"].dropna()
    sentences = [f"{failed} of {len(runs)} runs FAILED."] if failed else []
    if not compared.all():
        sentences.append(
            f"The hand-coded solvers and IPOPT DISAGREE in {(~compared).sum()} of "
            f"{len(compared)} compared runs."
        )
    if unjudged := int((runs["status"] == Status.UNJUDGED).sum()):
        sentences.append(
            f"{unjudged} of {len(runs)} runs are UNJUDGED: the solver claims success, but nothing "
            "has checked its answer, because n exceeds the model's max_judged_size."
        )
        if converged := int((runs["status"] == Status.CONVERGED).sum()):
            sentences.append(f"{converged} of {len(runs)} runs converged.")
    if sentences:
        return " ".join(sentences)
    return f"All {len(runs)} runs converged." if len(runs) > 1 else "The only run converged."


def _worst_faults(tables: Tables) -> Iterator[str]:
    """Failures come before disagreements, and among each the larger difference comes first."""
    faults = tables.faults
    # Both runs of a disagreement say the same, so the hand-coded one speaks for the pair.
    accepted = faults["status"] == Status.CONVERGED
    if (accepted & (faults["side"] == "newton")).any():
        faults = faults[~accepted | (faults["side"] == "newton")]
    faults = faults.assign(accepted=accepted)
    faults = faults.sort_values(["accepted", "difference"], ascending=[True, False], kind="stable")
    groups = faults.groupby([*SERIES, "accepted"], sort=False)
    for (*key, converged), runs in list(groups)[:_NAMED]:
        worst, sizes = runs.iloc[0], listed(sorted(runs["n"]))
        verb = "converged to another answer than the other side" if converged else "failed"
        sentence = f"The solver {_subject(tables, key)} {verb} for n = {sizes}."
        places = [clause for clause in worst["message"].split("; ") if DIFFERS_MOST in clause]
        if worst["difference"] > FIELD_LIMIT:
            other = "IPOPT's" if worst["side"] == "newton" else "the hand-coded solver's"
            sentence += f" For n = {worst['n']} its answer is {relative(worst['difference'])} "
            sentence += f"away from {other}{': ' + places[0] if places else ''}."
        elif worst["message"]:
            sentence += f" For n = {worst['n']}: {worst['message'].rstrip('.')}."
        yield sentence
    if len(groups) > _NAMED:
        yield "The table of runs that failed or disagree has the others."


def _other_discretisations(tables: Tables) -> Iterator[str]:
    newton = tables.runs[tables.runs["side"] == "newton"]
    for key, series in newton.groupby(SERIES, sort=False):
        if np.isfinite(order := difference_order(series)):
            yield (
                f"The difference between {_subject(tables, key)} and IPOPT falls like "
                f"h^{order:.1f}. So the two probably solve different discretisations of the same "
                "problem. Compare their quadrature weights, boundary rows and time steps, and "
                "check that the adjoint is the transpose of the discrete state equation."
            )


def _linear_rates(tables: Tables) -> Iterator[str]:
    """Failed runs count too, since a wrong derivative often uses up the steps."""
    own = {
        (entry["name"], entry["label"], solver)
        for entry in tables.manifest["models"]
        for solver, method in entry.get("methods", {}).items()
        if method == _OWN_SOLVER
    }
    rates = run_rates(tables.iterations) if own else {}
    for key, series in tables.runs.groupby(SERIES, sort=False):
        runs = series.sort_values("n")[RUN].itertuples(index=False, name=None)
        if key in own and series_rate([rates.get(run, "undecided") for run in runs]) == "linear":
            yield (
                f"The solver {_subject(tables, key)} converges only linearly. If it is meant to be "
                "a Newton method, test its derivative with ssncompare.check_derivative, and check "
                "that its linear systems are solved accurately."
            )


def _subject(tables: Tables, key: Iterable[str]) -> str:
    """A solver's name, with as much of its case as tells it apart."""
    model, parameters, solver = key
    case = [model] * (tables.runs["model"].nunique() > 1) + [parameters] * bool(parameters)
    return f"{solver} ({', '.join(case)})" if case else solver


def _agreement(runs: pd.DataFrame, faults: pd.DataFrame) -> str:
    agreeing = runs[runs["agrees"].fillna(False)]
    if runs["agrees"].isna().all():
        if len(faults) and faults["message"].str.endswith(SIDES_AGREE).all():
            return f"The model's own check rejects every answer, but {SIDES_AGREE}."
        if runs["side"].nunique() == 1:
            missing = "IPOPT" if runs["side"].iloc[0] == "newton" else "a hand-coded solver"
            return f"Nothing was compared, because the study has no run of {missing}."
        return "Nothing was compared: on no grid did both a hand-coded solver and IPOPT converge."
    if agreeing.empty:
        return ""
    distances = (
        f"differ by at most {at_most(agreeing['difference'].max())} in the solution and "
        f"{at_most(agreeing['objective_difference'].max())} in the objective, both relative."
    )
    if len(faults):
        return f"In {len(agreeing)} other runs, the hand-coded solvers and IPOPT {distances}"
    return (
        f"The two sides agree in all {len(agreeing)} compared runs: the hand-coded solvers and "
        f"IPOPT {distances}"
    )


def _worst_bound(runs: pd.DataFrame) -> str:
    accepted = runs[runs["status"] == Status.CONVERGED]
    if (bounds := accepted["error_bound"].dropna()).empty:
        return ""
    which = (
        "every converged answer"
        if len(bounds) == len(accepted)
        else f"{len(bounds)} of the {len(accepted)} converged answers"
    )
    sentence = (
        f"A separate check of the optimality conditions puts {which} within a relative distance "
        f"of {at_most(bounds.max())} of the discrete solution."
    )
    if floors := int(accepted["absolute_floor"].sum()):
        sentence += (
            f" In {floors} of the runs the solution is constant, so the distance is relative to "
            "the size of the data."
        )
    return sentence
