"""What the speed benchmark runs, and the settings among which each peer's fastest is sought."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

RELEASE_1 = "3acf681"


@dataclass(frozen=True)
class Variant:
    """A catalogue model with some keys changed."""

    model: str
    remark: str = ""
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.model, self.remark)))


@dataclass(frozen=True)
class Contest:
    variant: Variant
    n: int
    target: float | None
    """The lead over IPOPT that is aimed at. None where IPOPT is too slow to be worth running."""
    peers: tuple[str, ...] = ()
    peer_target: float = 1
    """The same over the fastest peer."""

    @property
    def name(self) -> str:
        return f"{self.variant.name}, n = {self.n}"


def with_variable_diffusion(model: str) -> Variant:
    return Variant(model, "variable diffusion", {"operator.diffusion": "1 + sin(3*x)*cos(2*y)/2"})


PIQP, CLARABEL, PETSC, REDUCED = "PIQP", "Clarabel", "PETSc", "reduced IPOPT"
GRADIENT, PRIMAL_DUAL = "proximal gradient", "primal-dual"
_QP = (PIQP, CLARABEL)

CONTESTS = [
    Contest(Variant("sparse-control"), 256, 100, (*_QP, GRADIENT), 3),
    Contest(Variant("torsion"), 256, 15, (*_QP, PETSC), 3),
    Contest(Variant("torsion"), 1024, None, (PETSC,), 3),
    Contest(with_variable_diffusion("torsion"), 1024, None, (PETSC,)),
    Contest(Variant("minimum-effort-paper"), 256, 10, _QP),
    Contest(Variant("minimal-invasion-paper"), 256, 50, (*_QP, REDUCED)),
    Contest(Variant("neumann-control"), 256, 30, (*_QP, REDUCED, GRADIENT)),
    Contest(Variant("semilinear-control"), 256, 5),
    Contest(Variant("state-constrained-control"), 256, 5, _QP),
    Contest(Variant("reachable-target"), 128, 5, _QP),
    Contest(Variant("measure-control"), 256, 5, _QP),
    Contest(Variant("bingham-pipe"), 128, 5, (PRIMAL_DUAL,)),
    Contest(Variant("denoising"), 128, 5, (PRIMAL_DUAL,)),
    Contest(Variant("friction"), 256, 5, (*_QP, PRIMAL_DUAL)),
    Contest(Variant("dirichlet-control"), 32, 5, _QP),
    Contest(Variant("l1-deblurring"), 64, 5, _QP),
    Contest(Variant("bang-off-bang"), 2048, 1, _QP),
    Contest(Variant("l1-deconvolution"), 2048, 1, _QP),
    Contest(Variant("coupled-masses"), 2048, 1),
    Contest(Variant("pendulum"), 2048, 1),
]

_HARD = (
    "denoising",
    "bingham-duct",
    "state-constrained-control",
    "minimum-effort",
    "measure-control",
)
AGAINST_RELEASE_1 = [
    *((Variant(model), 512) for model in _HARD),
    (Variant("reachable-target"), 256),
    *((with_variable_diffusion(model), 1024) for model in ("torsion", "sparse-control")),
]
RELEASE_TARGET = 3

_CUBE, _CENTRED = {"domain.shape": "box", "domain.bounds": [[0, 1]] * 3}, [[-1, 1]] * 3
_FLOW = {"domain.bounds": _CENTRED, "operator.convection": [-1, 0, 0]}
_BALL = "((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.09) + sin(40*x)*sin(37*y)*sin(43*z)/10"
GROWTH = [
    (Variant("cube-control", "state_upper = 0.02", {"state_upper": 0.02}), (32, 64), 20),
    (Variant("minimum-effort", "in 3D", _FLOW), (32, 64), 20),
    (Variant("measure-control", "in 3D", {"domain.bounds": _CENTRED}), (32, 64), 20),
    (Variant("denoising", "in 3D", _CUBE | {"image": _BALL}), (32, 64), 20),
    (Variant("sparse-control"), (1024, 4096), 25),
    (Variant("torsion"), (1024, 4096), 25),
]
"""Two sizes, and the ratio of their times that is aimed at."""

LARGE_RUNS = [
    *((model, 2048, "ssn-nested") for model in ("sparse-control", "torsion")),
    ("cube-control", 128, "ssn-nested"),
    ("graded-control", 1160, "ssn-nested"),
    ("dirichlet-control", 128, "ssn"),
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
LOOSEST_FIRST: dict[str, list[dict[str, Any]]] = {
    PIQP: [
        {"eps_abs": t, "eps_rel": t / 10, "eps_duality_gap_abs": t, "eps_duality_gap_rel": t / 10}
        for t in _TOLERANCES
    ],
    CLARABEL: [{"tol_gap_abs": t, "tol_gap_rel": t, "tol_feas": t} for t in _TOLERANCES],
}
ALTERNATIVES: dict[str, list[dict[str, Any]]] = {
    GRADIENT: [{}],
    REDUCED: [{}, IPOPT_OPTIONS[2], IPOPT_OPTIONS[0] | IPOPT_OPTIONS[2] | IPOPT_OPTIONS[5]],
    PRIMAL_DUAL: [{"first step": 10, "acceleration": share} for share in (0.1, 0.3, 0.03, 0.01)],
    PETSC: [
        {"tolerance": tolerance, "coarse tolerance": coarse, "ksp_rtol": linear}
        for tolerance, coarse, linear in product((1e-2, 1e-3), (1e-1, 1e-2), (1e-1, 1e-2))
    ],
}
