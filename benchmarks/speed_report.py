"""reports/benchmark.md and its plot, from the measurements of speed.py."""

from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from cases import CONTESTS, QP_TARGET
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ssncompare.report.markup import Table, seconds
from ssncompare.report.pages import markdown_table
from ssncompare.report.style import PALETTE, house_style, legend, logarithmic, save
from ssncompare.study.store.ledger import overwriting

REPORTS = Path(__file__).resolve().parents[1] / "reports"
_MARKS = {"Newton": "o", "IPOPT": "^", "PIQP": "s", "Clarabel": "D"}

_METHOD = """\
Newton is the faster of `ssn` and `ssn-nested`, with all its set-up and coarse solves. Each peer
gets the same scaled NLP, and the time to build it is not counted. For IPOPT, a greedy search on
the grid with half the n picks the faster engine, and then any of the changes in
`benchmarks/cases.py` that speed up the problem's own tuned options. PIQP and Clarabel get the
loosest tolerance at which their answer counts. An answer counts if the judge accepts it and it
agrees with Newton's. Every run has its own process and one thread. A time is the median of five
runs, or of as many as start within six seconds. ">" marks a peer that was stopped after
that time, so that its time and ratio are lower bounds. Where all peers were stopped, the judge
alone vouches for Newton's answer. The machine is shared, and its load can move a short time by a
factor of three and a ratio by a factor of two, so compare times within one model only.

The floor is one solve of the state equation on that grid, factorisation included. For a
variational problem it is one solve with the quadratic part, for an ODE one implicit pass over
all steps, and for data fitting one product with the kernel. The 1D kernel's compression serves
all solvers alike, and is not timed."""


def write_report(results: dict[str, Any]) -> None:
    contests = [c for c in CONTESTS if c.model in results["contests"]]
    with house_style():
        plot = save(
            _plot({c.model: results["contests"][c.model] for c in contests}),
            overwriting(REPORTS),
            "benchmark",
            "",
        )
    ratios, details = [], []
    for contest in contests:
        found = results["contests"][contest.model]
        ours, *others = (found["timings"].get(name) for name in _MARKS)
        targets = contest.target, QP_TARGET, QP_TARGET
        cells = [_ratio(peer, ours, target) for peer, target in zip(others, targets, strict=True)]
        ratios.append([contest.model, str(found["n"]), _time(ours), f"{contest.target:g}×", *cells])
        details += [
            [contest.model, name, *_cost(timing, found["floor"]), timing["setting"]]
            for name, timing in found["timings"].items()
        ]
    large = [
        [
            r["model"],
            str(r["n"]),
            f"{r['unknowns'] or 0:,}",
            *_cost(r, r["floor"]),
            f"{r['peak_mb'] or 0:.0f}",
            r["setting"],
        ]
        for r in results.get("large", ())
    ]
    cost = ["seconds", "floors", "steps", "runs"]
    tables = [
        Table(
            f"Newton's lead. The target against PIQP and Clarabel is {QP_TARGET}×",
            ["model", "n", "Newton, s", "IPOPT target", "IPOPT", "PIQP", "Clarabel"],
            ratios,
        ),
        Table("Fine grids", ["model", "n", "unknowns", *cost, "peak MB", "solver"], large, {0, 8}),
        Table(
            "Start-up",
            ["what", "seconds"],
            [[k, seconds(v)] for k, v in results.get("harness", {}).items()],
        ),
        Table("All times", ["model", "solver", *cost, "setting"], details, {0, 1, 6}),
    ]
    environment = results["environment"] | {
        name: metadata.version(name) for name in ("piqp", "clarabel")
    }
    parts = [
        "# Speed",
        f"Made by `make benchmark` on {environment.pop('hardware')}.",
        f"![Times]({plot.stem}.png)",
    ]
    parts += [f"## {table.caption}\n\n{markdown_table(table).strip()}" for table in tables]
    parts += ["## Method", _METHOD]
    parts += [
        "Versions: " + ", ".join(f"{name} {value}" for name, value in environment.items()) + "."
    ]
    (REPORTS / "benchmark.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def _time(timing: dict[str, Any]) -> str:
    if not np.isfinite(timing["seconds"]):
        return "no accepted answer"
    return ">" * timing["lower_bound"] + seconds(timing["seconds"])


def _cost(timing: dict[str, Any], floor: float) -> list[str]:
    floors = f"{'>' * timing['lower_bound']}{timing['seconds'] / floor:,.0f}"
    steps = "" if timing["iterations"] is None else str(timing["iterations"])
    return [
        _time(timing),
        floors if np.isfinite(timing["seconds"]) else "",
        steps,
        str(timing["runs"] or ""),
    ]


def _ratio(peer: dict[str, Any] | None, ours: dict[str, Any], target: float) -> str:
    if peer is None or not np.isfinite(peer["seconds"]):
        return "" if peer is None else _time(peer)
    ratio = peer["seconds"] / ours["seconds"]
    verdict = "" if ratio >= target else " (open)" if peer["lower_bound"] else " (short)"
    return f"{'>' * peer['lower_bound']}{ratio:.{0 if ratio >= 20 else 1}f}×{verdict}"


def _plot(contests: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7.2, 5.2))
    axes = figure.add_axes((0.34, 0.15, 0.63, 0.83))
    entries = {}
    for (name, marker), colour in zip(_MARKS.items(), PALETTE, strict=False):
        entries[name] = Line2D([], [], color=colour, marker=marker, linestyle="")
        for row, found in enumerate(contests.values()):
            if timing := found["timings"].get(name):
                fill = "none" if timing["lower_bound"] else "full"
                height = row + 0.12 * (list(_MARKS).index(name) - 1.5)
                axes.plot(
                    timing["seconds"], height, marker, color=colour, fillstyle=fill, markersize=6
                )
    entries["hollow: stopped"] = Line2D(
        [], [], color="grey", marker="o", fillstyle="none", linestyle=""
    )
    axes.set_yticks(
        range(len(contests)), [f"{model}, n = {c['n']}" for model, c in contests.items()]
    )
    axes.set(xlabel="seconds", ylim=(len(contests) - 0.5, -0.5), axisbelow=True)
    axes.grid()
    logarithmic(axes, "x")
    legend(figure, entries)
    return figure
