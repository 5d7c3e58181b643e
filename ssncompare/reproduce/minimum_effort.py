"""Clason, Ito and Kunisch: A minimum effort optimal control problem for elliptic PDEs."""

from collections.abc import Iterator

import numpy as np

from ssncompare.reproduce.comparison import Comparison, printed, solved
from ssncompare.space.panels import Curves, Panel
from ssncompare.study.run.judge import Judged

_PAPER = "Clason, Ito, Kunisch: minimum effort"
_MODEL, _NODES = "minimum-effort-paper", 256
_TARGETS = {"z1": {"target": "r^2 > 1/32 and r^2 < 1/2"}, "z2": {}}
# Target, α, the bound c of Table 1, and the β at which section 5 says that the path ended.
_TABLE_1 = [
    ("z1", 5e-3, "1.9622", 2.4e-6),
    ("z1", 5e-4, "4.4236", 2e-7),
    ("z1", 5e-5, "9.8518", 2e-7),
    ("z2", 5e-3, "0.8788", 2e-7),
    ("z2", 5e-4, "2.6066", 2e-7),
    ("z2", 5e-5, "6.8161", 2e-7),
]
_TABLE_2 = ["174", "6.75", "1.93", "0.584", "0.197", "0.0224", "2.36e-4", "1.62e-7"]
_TABLE_2_LAST = 1.12e-10
_PATCHES = {1: "4.1039", 2: "4.3707", 3: "4.6298"}


def comparisons(quick: bool) -> Iterator[Comparison | Panel]:
    yield from _newton_residuals()
    for target, alpha, digits, beta in _TABLE_1:
        name, settings = f"{target}, α = {alpha:.0e}", _TARGETS[target] | {"alpha": alpha}
        in_figure_4 = (target, alpha) == ("z2", 5e-3)
        if in_figure_4:
            c = solved(_MODEL, _NODES, "ssn-nested", settings).scalars["c"]
            yield printed(f"{_PAPER}, Table 1", f"c without regularisation, {name}", digits, c)
        if quick:
            continue
        run = solved(_MODEL, _NODES, "ssn-paper", settings)
        yield printed(f"{_PAPER}, Table 1", f"c, {name}", digits, run.scalars["c"])
        yield Comparison(
            f"{_PAPER}, section 5",
            f"log10 of the last β, {name}",
            float(np.log10(beta)),
            float(np.log10(run.result.fields["beta"])),
            1.0,
            "an order of magnitude, since the path depends on which stages restart",
        )
        if in_figure_4:
            yield _figure_4b(run)
    if not quick:
        yield from _patch_bounds()


def _newton_residuals() -> Iterator[Comparison]:
    """Table 2: full steps from zero, at a single β."""
    options = {"first_beta": 5e-2, "last_beta": 5e-2, "tolerance": 1e-11}
    run = solved(_MODEL, _NODES, "ssn-paper", {"options.ssn": options})
    first, second = run.result.path["equation_norms"].T
    # The paper takes the scalar equation as a sum over nodes, and as one more entry of the vector.
    norms = np.hypot(first, _NODES * second)
    source = f"{_PAPER}, Table 2"
    for step, (digits, norm) in enumerate(zip(_TABLE_2, norms[: len(_TABLE_2)], strict=True)):
        yield printed(source, f"residual after {step} steps", digits, norm)
    last = len(_TABLE_2)
    quantity, norm = f"residual after {last} steps", float(norms[: last + 1][-1])
    yield Comparison(source, quantity, _TABLE_2_LAST, norm, 1e-9, "rounding error")


def _patch_bounds() -> Iterator[Comparison]:
    for k, digits in _PATCHES.items():
        region = f"cos({k}*pi*(x + 1)) < 0 and cos({k}*pi*(y + 1)) < 0"
        run = solved("minimum-effort-patches", _NODES, "ssn-paper", {"region": region})
        yield printed(f"{_PAPER}, Figure 5", f"c, {k} × {k} patches", digits, run.scalars["c"])


def _figure_4b(run: Judged) -> Curves:
    """As in the paper, the last objective on the path stands in for the optimal one."""
    beta, objective = run.result.path["beta"][:-1], run.result.path["objective"]
    excess = objective[:-1] - objective[-1]
    lines = {"J(β) − J*": (beta, excess), "proportional to β": (beta, beta * (excess / beta).max())}
    title = "Minimum effort, Figure 4b: the objective converges faster than β"
    return Curves(title, "β", lines, log_x=True, log_y=True)
