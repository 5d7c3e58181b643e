"""Clason, Ito and Kunisch, "Minimal invasion: an optimal L∞ state constraint problem", N = 64."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssncompare.problems.minimal_invasion.problem import MinimalInvasion
from ssncompare.reproduce.comparison import Comparison, printed, solved
from ssncompare.space.panels import Curves, Panel
from ssncompare.study.run.judge import Judged

_PAPER = "Minimal invasion"
_ROUNDING = 1e-13


class _Example(NamedTuple):
    section: str
    constraint: str
    c: str
    control: tuple[str, ...]
    least_state: str
    last_gamma: float
    most_steps: int


_EXAMPLES = {
    "minimal-invasion-paper-one-sided": _Example(
        "5.1",
        "y ≤ c",
        "8.33217e-4",
        ("-0.0418744", "-0.037166", "-25.3717", "-29.2032"),
        "-0.565084",
        1e6,
        8,
    ),
    "minimal-invasion-paper-non-negative": _Example(
        "5.2",
        "0 ≤ y ≤ c",
        "0.350723",
        ("70.5931", "58.8345", "-17.0403", "-26.6347"),
        "-1.67788e-10",
        1e9,
        7,
    ),
    "minimal-invasion-paper": _Example(
        "5.3",
        "|y| ≤ c",
        "0.202759",
        ("22.4538", "18.7443", "-19.272", "-28.7974"),
        "-0.202759",
        1e9,
        7,
    ),
}
_REDUCTION = "1.70265"
_TABLE_1 = "5.11e-4 1.85e-5 3.34e-7 3.37e-9 3.37e-11 3.37e-13 3.37e-15 3.30e-17 2.73e-19"
_TABLE_2 = "2.62e2 9.12e1 1.34 7.63e-1 3.26e-1 7.07e-2"
_TABLE_2_LAST = 2.85e-12


def comparisons(quick: bool) -> Iterator[Comparison | Panel]:
    """All of them take a fraction of a second, so `quick` leaves none out."""
    runs = {model: solved(model, 64, "ssn-paper") for model in _EXAMPLES}
    for model, example in _EXAMPLES.items():
        yield from _solution(example, runs[model])
    two_sided = runs["minimal-invasion-paper"]
    yield _reduction(two_sided)
    yield from _convergence_in_gamma(two_sided)
    yield from _newton_residuals(two_sided)


def _problem(run: Judged) -> MinimalInvasion:
    assert isinstance(run.problem, MinimalInvasion)
    return run.problem


def _solution(example: _Example, run: Judged) -> Iterator[Comparison]:
    source, name, fields = (
        f"{_PAPER}, section {example.section}",
        example.constraint,
        run.result.fields,
    )
    yield printed(source, f"{name}: c", example.c, fields["c"])
    for well, (digits, rate) in enumerate(zip(example.control, fields["control"], strict=True), 1):
        yield printed(source, f"{name}: u{well}", digits, rate)
    least = fields["state"][_problem(run).observed].min()
    comparison = printed(source, f"{name}: least observed y", example.least_state, least)
    if comparison.tolerance < _ROUNDING:
        note = "the last printed digits are below the rounding error of the state"
        comparison = replace(comparison, tolerance=_ROUNDING, note=note)
    yield comparison
    yield Comparison(
        source,
        f"{name}: last γ",
        example.last_gamma,
        fields["gamma"],
        1e-9 * example.last_gamma,
        "γ is a power of ten, so it must match but for rounding",
    )
    steps = Counter(step.stage for step in run.result.history if step.iteration)
    yield Comparison(
        source,
        f"{name}: most steps in a stage",
        example.most_steps,
        max(steps.values()) + 1,
        0,
        "as the paper counts: its loop takes one more step after the active sets have repeated",
    )


def _reduction(run: Judged) -> Comparison:
    problem = _problem(run)
    uncontrolled = problem.operator.solve(problem.source)[problem.observed].max()
    controlled = run.result.fields["state"][problem.observed].max()
    quantity = "|y| ≤ c: fall of the largest observed y"
    return printed(f"{_PAPER}, section 5.3", quantity, _REDUCTION, uncontrolled - controlled)


def _convergence_in_gamma(run: Judged) -> Iterator[Comparison | Panel]:
    source, published = f"{_PAPER}, Table 1", _TABLE_1.split()
    gammas, control, c = (run.result.path[key] for key in ("gamma", "control", "c"))
    control_part = _problem(run).alpha * np.square(control - control[-1]).sum(axis=1)
    distances = ((c - c[-1]) ** 2 + control_part)[:-1] / 2
    for gamma, digits, distance in zip(gammas[:-1], published, distances, strict=True):
        yield printed(source, f"distance to the last stage, γ = {gamma:.0e}", digits, distance)
    lines = {
        "computed": (gammas[:-1], distances),
        "published": (gammas[:-1], np.array(published, float)),
    }
    yield Curves(source, "γ", lines, "distance to the last stage", log_x=True, log_y=True)


def _newton_residuals(run: Judged) -> Iterator[Comparison]:
    source = f"{_PAPER}, Table 2"
    *residuals, last = (step.residual for step in run.result.history if step.stage == 1)
    mismatch = {
        "known_value": 91.7,
        "note": "the six other entries match, and this iterate is just the uncontrolled state; "
        "we have not found why the paper's value is 0.5 % lower",
    }
    for k, (digits, residual) in enumerate(zip(_TABLE_2.split(), residuals, strict=True)):
        more = mismatch if k == 1 else {}
        yield printed(source, f"residual, step {k}", digits, residual, **more)
    note = "both are rounding error, so anything below 1e-9 matches"
    yield Comparison(source, f"residual, step {len(residuals)}", _TABLE_2_LAST, last, 1e-9, note)
