import numpy as np
import pytest
from support import assert_agree, attempt, distance_between, solved, true_error

from ssncompare.errors import InputError
from ssncompare.linalg import direct
from ssncompare.problems.minimum_effort.paper import PathPoint, model_efficiency
from ssncompare.reproduce.comparison import Comparison
from ssncompare.reproduce.minimum_effort import comparisons
from ssncompare.result import Result
from ssncompare.study.run.judge import judge

RING, PAPER = "minimum-effort", "minimum-effort-paper"
PATCHES, DISC = "minimum-effort-patches", "minimum-effort-disc"
EXACT_SOLVERS = ("ssn", "ssn-nested", "pyomo", "casadi")
INTERVAL = {"domain": {"bounds": [[0, 1]]}, "operator": {}}


def bound(run):
    return run.scalars["c"]


def status_of(run, fields, *, regularised=False):
    return judge(run.problem, Result(fields, 0), 0.0, regularised=regularised).status


@pytest.mark.parametrize("model", [RING, PAPER, PATCHES, DISC])
def test_all_solvers_agree(model):
    runs = assert_agree(model, 16, EXACT_SOLVERS)
    assert [bound(run) for run in runs] == pytest.approx([bound(runs[-1])] * 4, rel=1e-5)


def test_both_ipopt_engines_pass_the_judge():
    run = solved(PATCHES, 24, "casadi", engine="casadi")
    assert distance_between(solved(PATCHES, 24), run).agrees


@pytest.mark.parametrize("model", [PAPER, DISC])
@pytest.mark.parametrize("alpha", [1e3, 5, 5e-2, 5e-4, 5e-6, 5e-8])
def test_agreement_over_alpha(model, alpha):
    assert_agree(model, 24, ("ssn", "ssn-nested", "casadi"), {"alpha": alpha})


@pytest.mark.parametrize("seed", range(10))
def test_agreement_on_random_data(seed):
    random = np.random.default_rng(seed)
    a, b, c, d, e, f = random.uniform(-1, 1, 6)
    settings = {
        "target": f"{a} * sin(5*{b}*x + 4*{c}*y) + {d} * ((x - {e})^2 + (y - {f})^2 < 0.3)",
        "alpha": 10 ** random.uniform(-6, -1),
        "operator.convection": random.uniform(-1, 1, 2).tolist(),
        "region": f"{e}*x + {a}*y < 0.2" if seed % 2 else 1,
    }
    assert_agree(RING if seed % 3 else DISC, 20, ("ssn", "ssn-nested", "casadi"), settings)


@pytest.mark.parametrize(
    ("n", "settings"),
    [
        (512, INTERVAL | {"target": "abs(x - 0.3) < 0.1", "alpha": 1e-6}),
        (8, {"domain": {"bounds": [[0, 1], [0, 2], [0, 1]]}, "operator": {}, "target": "x - y*z"}),
        (16, {"domain": {"shape": "l-shape", "grading": 2}, "operator.diffusion": "1 + x^2"}),
        (16, {"domain.bounds": [[0, 1000], [0, 500]], "operator": {}, "target": "x > y"}),
        (2, {"target": 1}),
    ],
    ids=["interval", "3d", "graded", "large", "one-node"],
)
def test_agreement_on_other_domains(n, settings):
    assert_agree(RING, n, ("ssn", "ssn-nested", "casadi"), settings)


def test_constant_control_converges_at_second_order():
    # For z = 1 the adjoint is positive, so u = c and y = c x(1 − x)/2.
    alpha = 1e-2
    c = (1 / 12) / (1 / 120 + alpha)
    settings = INTERVAL | {"target": 1, "alpha": alpha, "exact.state": f"{c} * x * (1 - x) / 2"}
    coarse, fine = (solved(RING, n, "ssn", settings) for n in (32, 64))
    assert bound(fine) == pytest.approx(c, rel=1e-3)
    assert coarse.errors["state"] / fine.errors["state"] == pytest.approx(4, rel=0.05)


def test_control_is_bang_bang_where_the_adjoint_is_not_zero():
    run = solved(PATCHES, 32)
    fields, region = run.result.fields, run.problem.region
    pulled = region & (np.abs(fields["adjoint"]) > 1e-6)
    expected = fields["c"] * np.sign(fields["adjoint"][pulled])
    assert pulled.any() and fields["control"][pulled] == pytest.approx(expected)
    assert not fields["control"][~region].any()


@pytest.mark.parametrize("solver", [*EXACT_SOLVERS, "ssn-paper"])
def test_zero_target_needs_no_effort(solver):
    run = solved(RING, 16, solver, {"target": 0})
    assert bound(run) < 1e-20 and run.objective < 1e-40 and run.scale.floor


@pytest.mark.parametrize("solver", ["ssn", "ssn-paper", "casadi"])
def test_target_that_the_region_cannot_help_needs_no_effort(solver):
    # The target is odd in y, and the control acts on the line y = 0.
    run = solved(RING, 16, solver, {"target": "y", "region": "abs(y) < 0.01"})
    assert abs(bound(run)) < 1e-6


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_solution_scales_with_the_target(scale):
    reference = solved(RING, 16, "ssn", {"target": "x*y"})
    settings = {"target": f"{scale} * x*y"}
    runs = assert_agree(RING, 16, ("ssn", "casadi"), settings)
    assert runs[0].result.iterations == reference.result.iterations
    assert bound(runs[0]) == pytest.approx(scale * bound(reference), rel=1e-6)
    paper = solved(RING, 16, "ssn-paper", settings)
    assert bound(paper) == pytest.approx(scale * bound(reference), rel=1e-2)


def test_step_counts_stay_level():
    cold = [solved(PAPER, n).result.iterations for n in (16, 96)]
    assert cold[1] <= min(cold[0] + 10, 30)
    assert solved(PAPER, 96, "ssn-nested").result.iterations < cold[1]


def test_without_cholmod(monkeypatch):
    reference = solved(PAPER, 24)
    monkeypatch.setattr(direct, "cholmod", None)
    assert distance_between(solved(PAPER, 24, "ssn-nested"), reference).agrees
    solved(PAPER, 24, "ssn-paper")


@pytest.mark.parametrize("damping", [False, True])
def test_paper_algorithm_stops_just_short_of_the_solution(damping):
    exact = solved(PAPER, 32)
    run = solved(PAPER, 32, "ssn-paper", {"options.ssn.damping": damping})
    assert 1e-5 < distance_between(run, exact).field < 1e-2
    assert status_of(run, run.result.fields) == "inaccurate"
    lengths = sorted({step.step_length for step in run.result.history[1:]})
    assert lengths[:3] == ([1 / 2, 2 / 3, 3 / 4] if damping else [1])

    # Lemma 3.4 and Corollary 3.6.
    path = run.result.path
    assert (np.diff(path["penalty"]) > 0).all() and (np.diff(path["objective"]) < 0).all()
    rate = (path["objective"] - exact.objective) / path["beta"]
    assert 0 < rate[-1] < rate.max() / 10


def test_paper_algorithm_restarts_with_the_root_of_the_factor():
    result = solved(PAPER, 32, "ssn-paper").result
    exponents = -np.diff(np.log10(result.path["beta"]))
    assert result.outer_iterations > len(result.path["beta"])
    assert exponents[0] == pytest.approx(1) and (np.diff(exponents) < 1e-9).all()
    assert np.log2(exponents) == pytest.approx(np.log2(exponents).round())


def test_paper_algorithm_runs_to_a_given_beta():
    run = solved(PAPER, 16, "ssn-paper", {"options.ssn.last_beta": 3e-3})
    assert run.result.fields["beta"] == 3e-3


def test_model_function():
    def efficiency(penalty):
        return model_efficiency(*(PathPoint(beta, 1, 1, penalty(beta)) for beta in (0.1, 0.01)))

    assert efficiency(lambda beta: 3 / (0.2 + beta) ** 2) == pytest.approx((0.2 / 0.21) ** 2)
    assert efficiency(lambda beta: 3) == 1
    assert efficiency(lambda beta: beta**-3) == 0


def test_published_numbers():
    rows = [row for row in comparisons(quick=True) if isinstance(row, Comparison)]
    assert len(rows) == 10 and [row for row in rows if not row.ok] == []


@pytest.mark.parametrize("solver", ["ssn", "ssn-paper"])
@pytest.mark.parametrize("name", ["state", "control", "adjoint", "c"])
@pytest.mark.parametrize("factor", [1 - 1e-4, 1 + 1e-4])
def test_judge_rejects_a_perturbed_field(solver, name, factor):
    run = solved(DISC, 8, solver)
    fields = run.result.fields | {name: factor * run.result.fields[name]}
    assert status_of(run, fields, regularised=solver == "ssn-paper") == "inaccurate"


def test_judge_rejects_consistent_answers_to_other_problems():
    run = solved(DISC, 16)
    for settings in ({"alpha": 1.001e-4}, {"region": 1}, {"target": 0}):
        assert status_of(run, solved(DISC, 16, "ssn", settings).result.fields) == "inaccurate"


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_residual_bounds_the_error(tolerance):
    exact = solved(PAPER, 32)
    rough = attempt(PAPER, 32, "ssn", {"options.ssn.tolerance": tolerance})
    assert rough.status == "inaccurate" and true_error(rough, exact) <= rough.error_bound


@pytest.mark.parametrize("solver", ["ssn", "ssn-nested", "ssn-paper"])
def test_step_limit_is_reported(solver):
    run = attempt(PAPER, 16, solver, {"options.ssn.max_iterations": 3})
    assert run.status == "max-iterations" and run.result.iterations == 3


def test_an_unreachable_tolerance_is_reported():
    paper, own = (
        attempt(PAPER, 8, s, {"options.ssn.tolerance": 1e-30}) for s in ("ssn-paper", "ssn")
    )
    assert paper.status != "converged" and paper.message
    assert own.status == "converged" and "stalled" in own.message


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"alpha": 0}, "data.alpha"),
        ({"target": None}, "data.target"),
        ({"target": "1/x"}, "data.target"),
        ({"region": "x"}, "data.region"),
        ({"region": "x > 2"}, "data.region"),
        ({"options.ssn.reduction": 1}, "options.ssn.reduction"),
        ({"options.ssn.damping": 0.5}, "options.ssn.damping"),
    ],
)
def test_bad_input_names_its_key(settings, key):
    with pytest.raises(InputError, match=key):
        attempt(RING, 8, "ssn", settings)


@pytest.mark.parametrize("solver", ["ssn", "ssn-paper", "casadi"])
def test_pictures(solver):
    run = solved(DISC, 8, solver)
    control, _, _, *path = run.problem.pictures(run.result)
    assert np.abs(control.values).max() == pytest.approx(bound(run))
    assert "control region" in control.outlines
    ends = [panel.lines["c"][1][-1] for panel in path]
    assert ends == ([] if solver == "casadi" else [bound(run)])
