"""reports/benchmark.md and its plot, from the measurements of speed.py."""

from pathlib import Path
from typing import Any

import numpy as np
from cases import CONTESTS, RELEASE_TARGET, Contest
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ssncompare.report.markup import Table, seconds
from ssncompare.report.pages import markdown_table
from ssncompare.report.style import PALETTE, house_style, legend, logarithmic, save
from ssncompare.study.store.ledger import overwriting

REPORTS = Path(__file__).resolve().parents[1] / "reports"
_MARKS = {"Newton": "o", "IPOPT": "^", "fastest other peer": "s"}
_COST = ["seconds", "floors", "steps", "runs"]

_METHOD = """\
Newton is the faster of `ssn` and `ssn-nested` against the peers, and `ssn-nested` elsewhere, with
all its set-up and coarse solves. Every run has its own process and one thread. A time is the median
of five runs, or of as many as start within six seconds. ">" marks a peer that was stopped after
that time, so that its time and ratio are lower bounds. Where all peers were stopped, the judge
alone vouches for Newton's answer. The machine is shared, and its load can move a short time by a
factor of three and a ratio by a factor of two. So Newton and the fastest peer, if that is within
4×, are timed again in turns, for five rounds or as many as start within 20 seconds.

- IPOPT, PIQP and Clarabel get the same scaled NLP in all unknowns. Building it is not timed.
- Reduced IPOPT gets the program in the controls alone, where those are few. The state solves that
  give its matrices are timed, as they are for Newton.
- Proximal gradient has Nesterov's momentum for the modulus α, and takes two transforms or two state
  solves a step. Primal-dual is Chambolle and Pock's accelerated method, with one solve of the
  quadratic part a step. An oracle, which is not timed, gives both their step length, and stops them
  at an error of 1e-6.
- PETSc is `vinewtonrsls` with grid sequencing, and CG with Galerkin multigrid. Assembly is not
  timed on any of its grids. It comes from Debian's python3-petsc4py, or the Python in PETSC_PYTHON.

Each peer's settings come from a search among those of `benchmarks/cases.py` on the grid with half
the n. For IPOPT it is greedy, and starts from the problem's own tuned options. PIQP and Clarabel
get the loosest tolerance that serves. Answers of Newton and IPOPT count if the judge accepts them
and they agree. Another peer's also counts uncertified, within 2e-6 of Newton's. IPOPT is
not run at n = 1024.

Release 1 and today's code take turns, for three rounds or as many as start within 30 seconds. Their
answers are the same if objective and norm agree to 1e-6.

The floor is one solve of the state equation on that grid, factorisation included. For a
variational problem it is one solve with the quadratic part, for an ODE one implicit pass over
all steps, and for data fitting one product with the kernel. The 1D kernel's compression serves
all solvers alike, and is not timed; nor is loading Numba."""


def write_report(results: dict[str, Any]) -> None:
    found = results["contests"]
    contests = [(contest, found[contest.name]) for contest in CONTESTS if contest.name in found]
    with house_style():
        plot = save(_plot(contests), overwriting(REPORTS), "benchmark", "")
    tables = [
        _leads(contests),
        _against_release(results.get("release", [])),
        _growth(results.get("growth", [])),
        _fine_grids(results.get("large", [])),
        Table(
            "Start-up",
            ["what", "seconds"],
            [[what, seconds(time)] for what, time in results.get("harness", [])],
        ),
        _all_times(contests),
    ]
    environment = dict(results["environment"])
    parts = [
        "# Speed",
        f"Made by `make benchmark` on {environment.pop('hardware')}.",
        f"![Times]({plot.stem}.png)",
        *(f"## {table.caption}\n\n{markdown_table(table).strip()}" for table in tables),
        "## Method",
        _METHOD,
        "Versions: " + ", ".join(f"{name} {value}" for name, value in environment.items()) + ".",
    ]
    (REPORTS / "benchmark.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def _fastest(timings: dict[str, Any], *excluded: str) -> str | None:
    names = [name for name in timings if name not in excluded]
    return min(names, key=lambda name: timings[name]["seconds"], default=None)


def _leads(contests: list[tuple[Contest, Any]]) -> Table:
    rows = []
    for contest, found in contests:
        timings, target = found["timings"], contest.target
        ours, fastest = timings["Newton"], _fastest(timings, "Newton")
        ipopt = [_lead(timings["IPOPT"], ours, target), f"{target:g}×"] if target else ["", ""]
        peer = [_lead(timings[fastest], ours, contest.peer_target), f"{contest.peer_target:g}×"]
        rows.append([contest.variant.name, str(contest.n), _time(ours), *ipopt, *peer, fastest])
    heads = ["model", "n", "Newton, s", "over IPOPT", "aim", "over the fastest", "aim", "which is"]
    return Table("Newton's lead", heads, rows, {0, 7})


def _against_release(results: list[dict[str, Any]]) -> Table:
    rows = []
    for found in results:
        then, now = found["then"], found["now"]
        times = [seconds(each["seconds"]) for each in (then, now)]
        gain = _lead(then | {"lower_bound": False}, now, RELEASE_TARGET)
        memory = [f"{each['peak_mb']:.0f}" for each in (then, now)]
        same = "yes" if found["same"] else "NO"
        rows.append(
            [found["name"], str(found["n"]), *times, gain, *memory, same, str(found["runs"])]
        )
    heads = [
        "model",
        "n",
        "then, s",
        "now, s",
        "gain",
        "then, MB",
        "now, MB",
        "same answer",
        "runs",
    ]
    return Table(f"Against release 1. The aim is {RELEASE_TARGET}×", heads, rows)


def _growth(results: list[dict[str, Any]]) -> Table:
    rows = []
    for found in results:
        coarse, fine = found["timings"]
        ratio = fine["seconds"] / coarse["seconds"]
        rows.append(
            [
                found["name"],
                ", ".join(map(str, found["sizes"])),
                f"{_time(coarse)}, {_time(fine)}",
                f"{coarse['iterations']}, {fine['iterations']}",
                f"{ratio:.0f}×" + " (over)" * (not ratio <= found["target"]),
                f"{found['target']}×",
                f"{fine['peak_mb'] or np.nan:.0f}",
            ]
        )
    heads = ["model", "n", "seconds", "steps", "ratio", "aim", "peak MB"]
    return Table("Growth with the grid", heads, rows)


def _fine_grids(results: list[dict[str, Any]]) -> Table:
    rows = [
        [
            *(run["model"], str(run["n"]), f"{run['unknowns'] or 0:,}"),
            *(*_cost(run, run["floor"]), f"{run['peak_mb'] or 0:.0f}", run["setting"]),
        ]
        for run in results
    ]
    return Table(
        "Fine grids", ["model", "n", "unknowns", *_COST, "peak MB", "solver"], rows, {0, 8}
    )


def _all_times(contests: list[tuple[Contest, Any]]) -> Table:
    rows = [
        [contest.name, name, *_cost(timing, found["floor"]), timing["setting"]]
        for contest, found in contests
        for name, timing in found["timings"].items()
    ]
    return Table("All times", ["model", "solver", *_COST, "setting"], rows, {0, 1, 6})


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


def _lead(peer: dict[str, Any], ours: dict[str, Any], target: float) -> str:
    if not np.isfinite(peer["seconds"]):
        return _time(peer)
    ratio = peer["seconds"] / ours["seconds"]
    verdict = "" if ratio >= target else " (open)" if peer["lower_bound"] else " (short)"
    return f"{'>' * peer['lower_bound']}{ratio:.{0 if ratio >= 20 else 1}f}×{verdict}"


def _plot(contests: list[tuple[Contest, Any]]) -> Figure:
    figure = Figure(figsize=(7.2, 5.8))
    axes = figure.add_axes((0.38, 0.14, 0.59, 0.84))
    entries = {}
    for offset, (name, marker), colour in zip((-1, 0, 1), _MARKS.items(), PALETTE, strict=False):
        entries[name] = Line2D([], [], color=colour, marker=marker, linestyle="")
        for row, (_, found) in enumerate(contests):
            timings = found["timings"]
            if timing := timings.get(_fastest(timings, "Newton", "IPOPT") if offset > 0 else name):
                style = {"color": colour, "fillstyle": "none" if timing["lower_bound"] else "full"}
                axes.plot(timing["seconds"], row + 0.12 * offset, marker, markersize=6, **style)
    entries["hollow: stopped"] = Line2D(
        [], [], color="grey", marker="o", fillstyle="none", linestyle=""
    )
    axes.set_yticks(range(len(contests)), [contest.name for contest, _ in contests])
    axes.set(xlabel="seconds", ylim=(len(contests) - 0.5, -0.5), axisbelow=True)
    axes.grid()
    logarithmic(axes, "x")
    legend(figure, entries)
    return figure
