import numpy as np
import pytest
from support import assert_agree, attempt, distance_between, solved

from ssncompare.errors import InputError
from ssncompare.linalg import direct
from ssncompare.problems.minimal_invasion.ssn import penalised_solution
from ssncompare.reproduce.comparison import Comparison
from ssncompare.reproduce.minimal_invasion import comparisons
from ssncompare.result import Result
from ssncompare.study.run.judge import judge

MODEL, PAPER = "minimal-invasion", "minimal-invasion-paper"
MODELS = [MODEL, PAPER, f"{PAPER}-one-sided", f"{PAPER}-non-negative"]
EXACT_SOLVERS = ("ssn", "ssn-nested", "pyomo", "casadi")
DISC = {"domain.shape": "disc", "domain.bounds": None}


def verdict(run, *, regularised=False, **changes):
    result = Result(run.result.fields | changes, 0)
    return judge(run.problem, result, 0.0, regularised=regularised).status


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("n", [16, 32])
def test_catalogue_models_agree(model, n):
    # With ε = 1e-9 even the paper's regularised answer is within the limits.
    assert_agree(model, n, ("ssn-paper", *EXACT_SOLVERS))


def test_casadis_own_ipopt_agrees():
    assert distance_between(solved(PAPER, 48, "casadi", engine="casadi"), solved(PAPER, 48)).agrees


def test_the_papers_numbers_are_reproduced():
    rows = [row for row in comparisons(quick=True) if isinstance(row, Comparison)]
    (mismatch,) = [row for row in rows if not row.ok]
    assert mismatch.quantity == "residual, step 1" and mismatch.known_mismatch


@pytest.mark.parametrize("solver", ["ssn-paper", *EXACT_SOLVERS])
def test_closed_form_on_an_interval(solver):
    # −y'' = f + u peaks at (f + u)/8, on the grid too, and that must equal ψ₁ + β₁c.
    f, alpha, beta, psi = 24.0, 0.01, 2.0, 0.5
    settings = {
        "domain.bounds": [[0, 1]],
        "operator.diffusion": 1,
        "operator.convection": None,
        "source": f,
        "alpha": alpha,
        "beta1": beta,
        "psi1": psi,
        "wells": [1],
        "observed": None,
    }
    control = -(f - 8 * psi) / (1 + 64 * alpha * beta**2)
    run = solved(MODEL, 20, solver, settings)
    assert run.result.fields["control"] == pytest.approx([control], rel=1e-7)
    assert run.scalars["c"] == pytest.approx(((f + control) / 8 - psi) / beta, rel=1e-7)


@pytest.mark.parametrize("alpha", [1e-12, 1e-8, 1e-6, 1e-4, 1e-2, 1e2])
@pytest.mark.parametrize("model", MODELS[:3])
def test_agreement_over_alpha(model, alpha):
    assert_agree(model, 24, settings={"alpha": alpha})


@pytest.mark.parametrize("seed", range(12))
def test_agreement_on_random_data(seed):
    random = np.random.default_rng(seed)

    def disc(radius):
        x, y = random.uniform(-0.6, 0.6, 2)
        return f"(x - ({x}))^2 + (y - ({y}))^2 < {radius}^2"

    settings = {
        "wells": [disc(0.2) for _ in range(random.integers(1, 9))],
        "observed": disc(0.35),
        "source": "10*sin({}*x + {}*y + 1)".format(*random.normal(0, 3, 2)),
        "alpha": 10 ** random.uniform(-7, -2),
        "beta1": random.uniform(0.1, 3),
        "beta2": random.uniform(0.1, 3),
        "psi1": f"{random.normal(0, 0.1)}*x",
        "psi2": random.normal(0, 0.1),
        "one_sided": seed % 4 == 0,
        "operator.convection": random.normal(0, 0.6, 2).tolist(),
    }
    assert_agree(MODEL, 20, ("ssn", "ssn-nested", "casadi"), settings | (DISC if seed % 2 else {}))


@pytest.mark.parametrize(
    "settings",
    [
        DISC | {"operator.diffusion": "0.1 + x^2/5", "operator.convection": ["-1", "x"]},
        {"domain.bounds": [[-1, 1]] * 3, "operator.convection": [-1, 0, 0]},
        {"wells": ["x > 0.5", "x > 0.5", "y > 0.5"]},
        {"wells": ["x > 0.5"], "source": "x > 0.5"},
        {"source": "x > 0.7", "beta2": 1},
        {"observed": "r < 0.01"},
        {"observed": None},
        {"beta1": 0, "psi1": 0.3},
        {"source": 0, "psi2": 1},
        {"psi1": 1e8, "psi2": 2},
        {"operator.convection": [1.5, 0]},
    ],
    ids=[
        "mesh",
        "cube",
        "repeated well",
        "well on the source",
        "symmetric",
        "one observed node",
        "all observed",
        "fixed bounds",
        "crossing offsets",
        "distant bound",
        "town upstream",
    ],
)
def test_agreement_on_unusual_data(settings):
    n = 10 if len(settings.get("domain.bounds") or ()) == 3 else 16
    assert_agree(MODEL, n, EXACT_SOLVERS, settings)


def test_agreement_with_more_wells_than_observed_nodes():
    centres = np.linspace(-0.75, 0.75, 7)
    wells = [f"max(abs(x - ({a})), abs(y - ({b}))) < 0.1" for a in centres for b in centres]
    assert_agree(MODEL, 16, settings={"wells": wells, "alpha": 1e-8})


def test_without_cvxopt(monkeypatch):
    monkeypatch.setattr(direct, "cholmod", None)
    assert_agree(MODEL, 16, settings=DISC | {"operator.convection": None})


@pytest.mark.parametrize("settings", [{"source": 0}, {"source": 0, "beta2": 1}, {"psi1": 100}])
def test_bounds_that_hold_already_need_no_control(settings):
    newton, *_ = assert_agree(MODEL, 24, ("ssn", "ssn-paper", "pyomo", "casadi"), settings)
    assert newton.objective == 0


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_solution_scales_with_the_data(factor):
    control = solved(MODEL, 16, settings={"source": "x > 0.5"}).result.fields["control"]
    for run in assert_agree(MODEL, 16, settings={"source": f"{factor}*(x > 0.5)"}):
        assert run.result.fields["control"] == pytest.approx(factor * control, rel=1e-7, abs=0)


@pytest.mark.parametrize("solver", ["ssn-paper", *EXACT_SOLVERS])
@pytest.mark.parametrize(
    "settings",
    [
        {"beta1": 0, "psi1": 0.3, "psi2": 0.5},
        {"beta1": 0, "psi1": 1e-3},
        # One well cannot make y equal to 1 on a whole half disc.
        {"beta1": 0, "psi1": 1, "psi2": "x < 0", "observed": "r < 0.5", "wells": ["x > 0.25"]},
    ],
)
def test_infeasible_data(settings, solver):
    assert attempt(MODEL, 16, solver, settings).status == "infeasible"


def test_a_tiny_slope_is_still_feasible():
    assert_agree(MODEL, 16, settings={"beta1": 1e-4, "psi1": 1e-3})


def test_the_papers_cycles_are_broken():
    assert solved(PAPER, 16, "ssn-paper").result.counts["damped_stages"] > 0
    assert solved(PAPER, 64, "ssn-paper").result.counts["damped_stages"] == 0


def test_an_unreachable_epsilon_ends_with_advice():
    run = attempt(PAPER, 32, "ssn-paper", {"options.ssn.epsilon": 1e-30, "source": "1e8*(x > 0.7)"})
    assert run.status == "diverged" and "options.ssn.epsilon" in run.message


@pytest.mark.parametrize("solver", ["ssn", "ssn-paper"])
def test_the_step_limit_is_kept(solver):
    run = attempt(MODEL, 32, solver, {"options.ssn.max_iterations": 3})
    assert (run.status, run.result.iterations) == ("max-iterations", 3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["state", "adjoint", "control", "c", "multiplier"])
def test_the_judge_rejects_a_perturbed_field(model, name):
    run = solved(model, 32)
    assert verdict(run) == "converged"
    assert verdict(run, **{name: run.result.fields[name] * (1 + 1e-5)}) == "inaccurate"


def test_the_judge_rejects_a_feasible_answer_that_is_not_optimal():
    # Every equation holds for the tighter bounds' solution; only complementarity fails.
    run, tighter = solved(PAPER, 32), solved(PAPER, 32, settings={"psi1": -1e-6})
    parts = run.problem.residual(tighter.result.fields)
    assert [name for name, value in parts.items() if value > 1e-6] == ["complementarity"]


def test_a_regularised_answer_passes_only_as_one():
    run = solved(PAPER, 32, "ssn-paper", {"options.ssn.epsilon": 1e-5})
    assert verdict(run) == "inaccurate"
    assert verdict(run, regularised=True, gamma=2 * run.result.fields["gamma"]) == "inaccurate"


def test_the_newton_system_is_that_of_the_normal_equations():
    reduced = solved(MODEL, 16).problem.reduced
    active, penalty = reduced.limits < 0, 50.0
    rows, weights = reduced.rows[active], penalty * reduced.weights[active]
    matrix = np.eye(reduced.size) + rows.T @ (weights[:, None] * rows)
    expected = np.linalg.solve(matrix, rows.T @ (weights * reduced.limits[active]))
    x, masses = penalised_solution(reduced, active, penalty)
    assert x == pytest.approx(expected)
    assert masses[active] == pytest.approx(weights * reduced.excess(x)[active])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wells": []}, "data.wells: list at least one"),
        ({"wells": ["x > 0", "abs(r - 0.01) < 1e-3"]}, r"data.wells\[1\]: .* no interior node"),
        ({"wells": ["x"]}, r"data.wells\[0\]: a set needs a condition"),
        ({"observed": "x > 2"}, "data.observed: .* no interior node"),
        ({"alpha": 0}, "data.alpha"),
        ({"beta2": -1}, "data.beta2"),
        ({"psi1": "log(x)"}, "data.psi1"),
        ({"one_sided": "maybe"}, "data.one_sided"),
        ({"options.ssn.tau": 10}, "options.ssn.tau"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(InputError, match=message):
        attempt(MODEL, 16, settings=settings)


@pytest.mark.parametrize("settings", [{}, DISC])
def test_the_state_is_shown_with_the_wells_and_the_observed_set(settings):
    run = solved(MODEL, 16, settings=settings)
    state = run.problem.pictures(run.result)[0]
    assert state.outlines["observed set"].sum() == run.problem.observed.sum()
    assert state.outlines["wells"].sum() == run.problem.wells.sum()
    assert {len(v) for v in run.problem.nodal(run.result.fields).values()} == {
        run.problem.space.size
    }


@pytest.mark.parametrize("transfer", [1e-4, 1e-5])
def test_a_well_that_cancels_a_nearly_floating_state(transfer):
    """The well nearly balances the source, and so leaves about a millionth of the state."""
    settings = {
        "data": {"source": 1, "alpha": 1e-6, "wells": ["x < 0.52"]},
        "domain": {"bounds": [[0, 1]] * 2},
        "operator": {"diffusion": 1},
        "boundary": {"right": {"transfer": transfer}, "all": {"flux": 0}},
    }
    for run in assert_agree(MODEL, 12, ("ssn", "ssn-nested", "casadi"), settings):
        # The well covers 6.5 of the 12 columns of cells.
        assert run.result.fields["control"] == pytest.approx([-12 / 6.5], rel=1e-4)
