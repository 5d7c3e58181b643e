"""What the speed benchmark runs, and the settings among which each peer's fastest is sought."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Contest:
    model: str
    n: int
    target: float
    """The speed-up over IPOPT that is aimed at."""
    quadratic: bool = False
    """Whether the NLP is a quadratic program, which PIQP and Clarabel can take."""


@dataclass(frozen=True)
class LargeRun:
    model: str
    n: int
    solver: str = "ssn-nested"


CONTESTS = [
    Contest("sparse-control", 256, 100, quadratic=True),
    Contest("torsion", 256, 15, quadratic=True),
    Contest("minimum-effort-paper", 256, 10, quadratic=True),
    Contest("minimal-invasion-paper", 256, 50, quadratic=True),
    Contest("semilinear-control", 256, 5),
    Contest("state-constrained-control", 256, 5, quadratic=True),
    Contest("reachable-target", 128, 5, quadratic=True),
    Contest("measure-control", 256, 5, quadratic=True),
    Contest("bingham-pipe", 128, 5),
    Contest("denoising", 128, 5),
    Contest("friction", 256, 5, quadratic=True),
    Contest("dirichlet-control", 32, 5, quadratic=True),
    Contest("l1-deblurring", 64, 5, quadratic=True),
    Contest("bang-off-bang", 2048, 1, quadratic=True),
    Contest("l1-deconvolution", 2048, 1, quadratic=True),
    Contest("coupled-masses", 2048, 1),
    Contest("pendulum", 2048, 1),
]
QP_TARGET = 3

LARGE_RUNS = [
    *(LargeRun(model, n) for model in ("sparse-control", "torsion") for n in (256, 1024, 2048)),
    LargeRun("cube-control", 128),
    LargeRun("graded-control", 1160),
    LargeRun("dirichlet-control", 128, "ssn"),
]

# Each is tried on top of the options that the problem itself has tuned.
IPOPT_OPTIONS: list[dict[str, Any]] = [
    {"tol": 1e-8},
    {"mu_strategy": "monotone", "mehrotra_algorithm": "no"},
    {"mu_strategy": "adaptive", "mu_oracle": "probing", "mehrotra_algorithm": "yes"},
    {"mumps_pivot_order": 0},
    {"mumps_pivot_order": 5},
    {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "min_refinement_steps": 0},
]

_TOLERANCES = (1e-8, 1e-10, 1e-12)
PEER_OPTIONS: dict[str, list[dict[str, Any]]] = {
    "PIQP": [
        {"eps_abs": t, "eps_rel": t / 10, "eps_duality_gap_abs": t, "eps_duality_gap_rel": t / 10}
        for t in _TOLERANCES
    ],
    "Clarabel": [{"tol_gap_abs": t, "tol_gap_rel": t, "tol_feas": t} for t in _TOLERANCES],
}
