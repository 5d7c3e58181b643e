import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from support import assert_agree, attempt, distance_between, solved

from ssncompare.errors import InputError
from ssncompare.linalg import direct
from ssncompare.problems.measure_control import nlp, ssn
from ssncompare.problems.measure_control.problem import MeasureControl
from ssncompare.result import Result
from ssncompare.study.run.judge import judge

MODEL = "measure-control"
SOLVERS = ("ssn", "ssn-nested", "casadi")
# On (−1, 1), u = δ₀ has the state (1 − |x|)/2, and p = α(1 − x²) touches its bound at 0 alone.
DIRAC_1D = {"domain.bounds": [[-1, 1]], "target": "(1 - abs(x))/2 + 0.2", "alpha": 0.1}


def masses(run):
    return run.problem.operator.weights * run.result.fields["control"]


@pytest.mark.parametrize(("model", "n"), [(MODEL, 24), ("measure-ring", 16), ("measure-cube", 8)])
def test_all_solvers_agree_on_the_catalogue(model, n):
    assert_agree(model, n, ("ssn", "ssn-nested", "pyomo", "casadi"))


def test_the_other_ipopt_engine_agrees():
    run = solved(MODEL, 32, "casadi", engine="casadi")
    assert distance_between(run, solved(MODEL, 32)).agrees


@pytest.mark.parametrize("seed", range(15))
def test_agreement_on_random_data(seed):
    random = np.random.default_rng(seed)
    domain, axes, n = [
        ({"bounds": [[-1, 2], [0, 1]]}, "xy", 19),
        ({"shape": "disc"}, "xy", 16),
        ({"shape": "l-shape", "grading": 2}, "xy", 16),
        ({"bounds": [[0, 2]]}, "x", 100),
        ({"bounds": [[0, 1]] * 3}, "xyz", 7),
    ][seed % 5]
    wave = " + ".join(f"({random.normal(0, 4)})*{axis}" for axis in axes)
    operator = [
        {},
        {"diffusion": "1 + x^2", "reaction": 3},
        {"diffusion": 0.2, "convection": random.normal(size=len(axes)).tolist()},
    ][seed % 3]
    target = f"sin({wave}) + ({random.normal()}) * (x > 0.4)"
    settings = {"domain": domain, "operator": operator, "target": target}
    critical = solved(MODEL, n, "ssn", settings | {"alpha": 1e3}).scalars["critical_alpha"]
    assert_agree(MODEL, n, SOLVERS, settings | {"alpha": critical * 10 ** random.uniform(-4, 0)})


def test_the_line_source_converges_with_order_two():
    runs = [solved("measure-ring", n, "ssn-nested") for n in (16, 32, 64)]
    for key in ("state", "objective"):
        errors = np.array([run.errors[key] for run in runs])
        assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.05)
    problem = runs[-1].problem
    radii = np.linalg.norm(problem.space.points[problem.space.interior], axis=1)
    assert radii[masses(runs[-1]) != 0] == pytest.approx(0.5)
    assert runs[-1].scalars["total_variation"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("solver", "n"), [("ssn", 64), ("ssn-nested", 2**15), ("casadi", 4096)])
def test_a_dirac_mass_on_an_interval(solver, n):
    # Differences are exact for these y and p. On the finest grid A A* has no Cholesky factor.
    run = solved(MODEL, n, solver, DIRAC_1D | {"exact.state": "(1 - abs(x))/2"})
    assert run.errors["state"] < 1e-6
    assert run.scalars["total_variation"] == pytest.approx(1, abs=1e-5)
    if solver != "casadi":
        assert masses(run)[n // 2 - 1] == pytest.approx(1, abs=1e-3)


def test_a_dirac_mass_in_a_disc():
    # Green's function, cut off at the centre node, and −Δp for p = α(1 − r²).
    settings = {"target": "-log(max(r, 1e-3)) / (2*pi) + 0.2", "alpha": 0.05}
    mass = masses(solved("measure-ring", 64, "ssn-nested", settings))
    assert mass[mass != 0] == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize("factor", [1.001, 1e6])
def test_the_control_vanishes_above_the_critical_alpha(factor):
    # For −Δp = 1 on the unit square, max p = 0.07367.
    settings = {"domain.bounds": [[0, 1], [0, 1]], "target": 1, "alpha": factor * 0.07367}
    runs = assert_agree(MODEL, 32, SOLVERS, settings)
    assert not masses(runs[0]).any()
    assert runs[0].objective == pytest.approx(0.5)
    assert runs[0].scalars["critical_alpha"] == pytest.approx(0.07367, rel=1e-3)


@pytest.mark.parametrize("factor", [0.9, 0.99, 0.998])
def test_one_dirac_mass_appears_just_below_the_critical_alpha(factor):
    critical = solved(MODEL, 20).scalars["critical_alpha"]
    run, *_ = assert_agree(MODEL, 20, SOLVERS, {"alpha": factor * critical})
    assert np.count_nonzero(masses(run)) == 1


def test_a_zero_target_needs_no_control():
    run, *_ = assert_agree(MODEL, 16, (*SOLVERS, "pyomo"), {"target": 0})
    assert run.objective == 0
    assert run.result.iterations == 0


@pytest.mark.parametrize(
    ("n", "settings"),
    [
        (2, {"target": 1}),
        (16, {"alpha": 1e-12}),
        (32, {"target": 1}),
        (16, {"operator.reaction": -15}),
        (16, {"domain.grid": "nodes"}),
    ],
)
def test_degenerate_data(n, settings):
    assert_agree(MODEL, n, SOLVERS, settings)


@pytest.mark.parametrize(("height", "length"), [(1e8, 1), (1e-8, 1e3), (1, 1e-3)])
def test_the_units_do_not_matter(height, length):
    def in_units(height, length):
        return {
            "domain.bounds": [[0, length]] * 2,
            "target": f"{height} * sin(7*x/{length}) * exp(y/{length})",
            "alpha": 2e-3 * height * length**2,
        }

    reference = solved(MODEL, 16, "ssn", in_units(1, 1))
    for run in assert_agree(MODEL, 16, SOLVERS, in_units(height, length)):
        assert run.objective == pytest.approx(
            (height * length) ** 2 * reference.objective, abs=0, rel=1e-6
        )


@pytest.mark.parametrize("solver", ["casadi", "pyomo"])
def test_the_primal_program_agrees_with_the_predual(solver, monkeypatch):
    monkeypatch.setattr(nlp, "_LARGEST_CONDITION", 0)
    settings = {"domain": {"shape": "l-shape", "grading": 1.5}, "operator.convection": [2, -1]}
    assert_agree(MODEL, 16, ("ssn", solver), settings)


def test_a_nested_start_skips_the_path():
    cold, warm = (solved(MODEL, 64, solver).result for solver in ("ssn", "ssn-nested"))
    assert warm.outer_iterations == 2  # The last stage, and the finish.
    assert warm.iterations <= 8 < cold.iterations / 2


def test_a_failed_finish_falls_back_on_the_path(monkeypatch):
    reference = solved(MODEL, 32)
    monkeypatch.setattr(ssn, "_FINISH_STEPS", 1)
    run = solved(MODEL, 32, "ssn-nested")
    assert run.result.outer_iterations > reference.result.outer_iterations
    assert distance_between(run, reference).agrees


def test_without_cholmod(monkeypatch):
    monkeypatch.setattr(direct, "cholmod", None)
    assert_agree("measure-ring", 24, SOLVERS)


@pytest.mark.parametrize("solver", ["ssn", "ssn-nested"])
def test_the_step_limit_is_reported(solver):
    run = attempt(MODEL, 32, solver, {"options.ssn.max_iterations": 3})
    assert (run.status, run.result.iterations) == ("max-iterations", 3)


@pytest.mark.parametrize(
    ("field", "factor", "part"),
    [
        ("control", 1 + 1e-5, "state equation"),
        ("adjoint", 1 + 1e-4, "adjoint equation"),
        ("state", 1 - 1e-5, "equation"),
    ],
)
def test_the_judge_rejects_a_perturbed_field(field, factor, part):
    run = solved(MODEL, 24)
    fields = run.result.fields | {field: factor * run.result.fields[field]}
    verdict = judge(run.problem, Result(fields, 1), 0.0)
    assert verdict.status == "inaccurate"
    assert part in verdict.message


@pytest.mark.parametrize("alpha", [0.9999e-3, 1.001e-3])
def test_the_judge_rejects_the_answer_for_another_alpha(alpha):
    verdict = judge(solved(MODEL, 24).problem, solved(MODEL, 24, "ssn", {"alpha": alpha}).result, 0)
    assert verdict.status == "inaccurate"
    assert "distance to the solution" in verdict.message


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"alpha": 0}, "data.alpha"),
        ({"alpha": None}, "data.alpha"),
        ({"target": "1/x"}, "data.target"),
        ({"data.lower": 0}, "lower"),
        ({"exact.control": 1}, "exact.control"),
    ],
)
def test_bad_input_names_its_key(settings, key):
    with pytest.raises(InputError, match=key):
        attempt(MODEL, 8, "ssn", settings)


def test_the_statement_parses_and_the_pictures_show_both_signs():
    for line in MeasureControl.latex:
        MathTextParser("path").parse(f"${line}$")
    run = solved(MODEL, 16, "casadi")
    outlines = run.problem.pictures(run.result)[1].outlines
    assert all(0 < inside.mean() < 0.3 for inside in outlines.values())
