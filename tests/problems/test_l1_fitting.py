"""L¹ data fitting, against closed forms, IPOPT and dense linear algebra."""

import tracemalloc
from functools import reduce

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from support import assert_agree, attempt, distance_between, solved

from ssncompare.errors import InputError
from ssncompare.newton.log import Log
from ssncompare.problems.l1_fitting.linear import ModalKernel
from ssncompare.problems.l1_fitting.problem import L1Fitting
from ssncompare.result import Result
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import judge

LINE, AUTO, PICTURE = "l1-deconvolution", "l1-auto-alpha", "l1-deblurring"
EXACT_SOLVERS = ("ssn", "ssn-nested", "pyomo", "casadi")
BRICK = {"domain.bounds": [[0, 1], [0, 2], [0, 1]], "kernel": {"gaussian": 0.4}}


def observing(observations, **settings):
    return {"truth": None, "noise": None, "observations": observations, **settings}


def build(model, n, settings=None):
    return load_model_file(model, settings, [n]).build(n)


def rejudged(run, regularised=False, **changes):
    return judge(run.problem, Result(run.result.fields | changes, 0), 0, regularised=regularised)


@pytest.mark.parametrize(("model", "n"), [(LINE, 200), (AUTO, 64), (PICTURE, 12)])
def test_all_solvers_agree_on_the_catalogue(model, n):
    assert_agree(model, n, EXACT_SOLVERS)


def test_the_ipopt_inside_casadi_agrees():
    assert distance_between(solved(LINE, 256, "casadi", engine="casadi"), solved(LINE, 256)).agrees


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
@pytest.mark.parametrize("alpha", [0.5, 10])
def test_the_identity_clips_the_data(tmp_path, solver, alpha):
    np.save(tmp_path / "identity.npy", np.eye(33))
    kernel = {"file": str(tmp_path / "identity.npy")}
    run = solved(LINE, 32, solver, observing("3 * sin(7 * x)", kernel=kernel, alpha=alpha))
    expected = np.clip(3 * np.sin(7 * np.linspace(0, 1, 33)), -1 / alpha, 1 / alpha)
    assert run.result.fields["state"] == pytest.approx(expected, abs=1e-7)


def test_a_constant_kernel_gives_a_quantile():
    # x is the constant m that minimises ∫|m − t| dt + α m²/2, so 2m − 1 + αm = 0.
    settings = observing("x", kernel=1, alpha=2) | {"exact": {"state": 0.25, "objective": 0.375}}
    assert max(solved(LINE, 64, settings=settings).errors.values()) < 1e-9


def test_exact_data_are_fitted_exactly_although_alpha_is_positive():
    # The truth is K*p/α for p = απ² sin(πx), which lies within the bounds.
    settings = observing("sin(pi * x) / pi^2", alpha=0.01) | {"exact.state": "sin(pi * x)"}
    coarse, fine = (solved(AUTO, n, settings=settings).errors["state"] for n in (32, 64))
    assert coarse / fine == pytest.approx(4, rel=0.01)


def test_the_size_of_the_outliers_does_not_matter():
    large, huge = (assert_agree(LINE, 128, settings={"noise.size": s})[0] for s in (10, 1e6))
    assert distance_between(huge, large).field < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_agree(seed):
    random = np.random.default_rng(seed)
    sharpness, wave, jump = random.uniform([3, 1, 0.2], [30, 15, 0.8])
    kernels = [
        f"exp(-{sharpness} * abs(x - s))",
        f"1 / (1 + ({sharpness} * (x - s))^2)",
        f"(s <= x) * cos({wave} * (x - s))",
        {"gaussian": 1 / sharpness},
    ]
    settings = {
        "kernel": kernels[seed % 4],
        "truth": f"sin({wave} * x) + (x > {jump})",
        "noise": {"fraction": random.uniform(0.1, 0.5), "size": 1, "seed": seed},
        "alpha": 10 ** random.uniform(-4, 0),
        "domain.bounds": [[-jump, 1]],
    }
    assert_agree(LINE, int(random.integers(40, 220)), ("ssn", "ssn-nested", "casadi"), settings)


@pytest.mark.parametrize(
    ("model", "n", "settings"),
    [
        (PICTURE, 10, {"domain.bounds": None, "domain.shape": "disc", "kernel.gaussian": 0.2}),
        (PICTURE, 5, BRICK),
        (PICTURE, 20, {"kernel.gaussian": 0.015}),
        (PICTURE, 16, {"alpha": "auto"}),
        (PICTURE, 12, {"domain.grid": "nodes"}),
        (PICTURE, 8, observing(0)),
        (LINE, 64, observing(0)),
        (LINE, 2, {}),
        (LINE, 128, {"truth": 0}),
        (LINE, 128, {"alpha": 1e9}),
        (LINE, 128, {"alpha": 1e-5, "noise": None}),
    ],
)
def test_other_domains_and_degenerate_data_agree(model, n, settings):
    assert_agree(model, n, settings=settings)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaling_the_data_scales_the_answer(scale):
    plain = solved(LINE, 64, settings=observing("abs(x - 0.4)"))
    settings = observing(f"{scale} * abs(x - 0.4)", alpha=0.01 / scale)
    run = assert_agree(LINE, 64, settings=settings)[0]
    assert run.sample.values / scale == pytest.approx(plain.sample.values, abs=1e-6)
    wrong = [rejudged(r, state=1.001 * r.sample.values).residual for r in (run, plain)]
    assert wrong[0] == pytest.approx(wrong[1], rel=1e-3)


@pytest.mark.parametrize(("model", "n"), [(AUTO, 32), (AUTO, 256), (LINE, 512), (PICTURE, 40)])
def test_auto_balances_and_finds_the_noise_level(model, n):
    run, nested = assert_agree(model, n, ("ssn", "ssn-nested"), {"alpha": "auto"})
    problem, alpha, level = run.problem, run.scalars["alpha"], run.scalars["noise_level"]
    penalty = alpha / 2 * problem.space.norm(run.sample.values) ** 2
    assert 0.05 * level == pytest.approx(penalty, rel=1e-6)
    assert level == pytest.approx(problem.weights @ np.abs(problem.noise), rel=0.05)
    assert nested.scalars["alpha"] == pytest.approx(alpha, rel=1e-6)


@pytest.mark.parametrize("solver", ["ssn", "ssn-paper"])
@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [(AUTO, {"noise": None}, "no noise"), (LINE, {"noise.size": 1e3}, "outweighs")],
)
def test_auto_says_when_nothing_balances(solver, model, settings, cause):
    run = attempt(model, 128, solver, settings | {"alpha": "auto"})
    assert run.status == "diverged"
    assert cause in run.message


@pytest.mark.parametrize(("model", "n"), [(LINE, 128), (AUTO, 64), (PICTURE, 20)])
def test_the_papers_method_comes_near(model, n):
    paper = solved(model, n, "ssn-paper")
    gap = distance_between(paper, solved(model, n))
    assert gap.field < 0.1
    assert gap.objective < 1e-3
    assert rejudged(paper, regularised=True, beta=1e-2).status == "inaccurate"


def test_steps_hardly_depend_on_the_grid():
    coarse, fine = (solved(LINE, n).result.iterations for n in (256, 1024))
    assert fine <= 1.5 * coarse


@pytest.mark.parametrize("solver", ["ssn", "ssn-paper"])
def test_the_step_limit_is_reported(solver):
    run = attempt(LINE, 64, solver, {"options.ssn.max_iterations": 3})
    assert (run.status, run.result.iterations) == ("max-iterations", 3)


def test_the_judge_rejects_an_error_that_the_kernel_hides():
    run = solved(LINE, 128)
    ripple = 2e-5 * np.cos(np.pi * np.arange(129))
    assert rejudged(run).status == "converged"
    assert rejudged(run, state=run.sample.values + ripple).status == "inaccurate"
    assert rejudged(run, dual=1.001 * run.result.fields["dual"]).status == "inaccurate"


@pytest.mark.parametrize("model", [LINE, AUTO])
def test_the_judge_rejects_the_answer_for_another_alpha(model):
    run = solved(model, 64)
    other = solved(model, 64, settings={"alpha": 1.01 * run.scalars["alpha"]})
    assert rejudged(run, **other.result.fields).status == "inaccurate"


@pytest.mark.parametrize("share", [0.05, 1])
@pytest.mark.parametrize(
    ("model", "n", "settings"),
    [
        (LINE, 200, {}),
        (AUTO, 200, {}),
        (PICTURE, 24, {"kernel.gaussian": 0.2}),
        (PICTURE, 24, {"kernel.gaussian": 0.02}),
        (PICTURE, 7, BRICK | {"kernel.gaussian": 0.9}),
    ],
)
def test_newton_systems_match_a_dense_solve(model, n, settings, share):
    kernel, random = ModalKernel(build(model, n, settings).kernel), np.random.default_rng(0)
    diagonal = 1e5 * (random.random(kernel.weights.size) < share)
    dense = reduce(np.kron, kernel.images)
    matrix = np.eye(dense.shape[1]) + (dense.T * kernel.weights * diagonal) @ dense
    rhs, log = random.standard_normal(len(matrix)), Log(1)
    step = kernel.solve(1.0, diagonal, rhs, log)
    assert np.linalg.norm(matrix @ step - rhs) <= 1e-3 * np.linalg.norm(rhs)
    assert log.linear_iterations <= 4


def test_deblurring_needs_no_matrix_of_the_grids_size():
    tracemalloc.start()
    run = solved(PICTURE, 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * run.problem.unknowns**2 / 20


def test_the_gaussian_is_the_normalised_bell():
    formula = "exp(-(x - s)^2 / (2 * 0.05^2)) / (sqrt(2 * pi) * 0.05)"
    bell, written = (build(LINE, 64, {"kernel": k}) for k in ({"gaussian": 0.05}, formula))
    assert bell.observations == pytest.approx(written.observations, abs=1e-13)
    unresolved = build(PICTURE, 8, {"kernel.gaussian": 0.01, "truth": 1, "noise": None})
    assert unresolved.observations[unresolved.space.interior] == pytest.approx(1)


@pytest.mark.parametrize("model", [LINE, PICTURE])
def test_the_noise_is_the_same_function_on_every_grid(model):
    coarse, fine = (build(model, n) for n in (40, 120))
    shared = (slice(None, None, 3),) * fine.space.dimension
    assert np.array_equal(fine.noise.reshape(fine.space.shape)[shared].ravel(), coarse.noise)
    assert np.mean(fine.noise != 0) == pytest.approx(fine.data.noise.fraction, abs=0.1)


def test_a_users_matrix_and_observations(tmp_path):
    points, nodes = np.linspace(0, 1, 61), np.linspace(0, 1, 21)
    matrix = np.exp(-10 * np.abs(points[:, None] - nodes)) / 20
    observations = matrix @ np.sin(3 * nodes)
    observations[5::9] = 7
    np.savetxt(tmp_path / "kernel.csv", matrix, delimiter=",")
    np.savetxt(tmp_path / "data.csv", observations)
    model = tmp_path / "own.toml"
    model.write_text(
        'problem = "l1-fitting"\nsizes = [20]\n[data]\nalpha = 1e-5\n'
        'kernel = { file = "kernel.csv" }\nobservations = { file = "data.csv" }\n'
    )
    run = assert_agree(model, 20, EXACT_SOLVERS)[0]
    assert run.sample.values == pytest.approx(np.sin(3 * nodes), abs=1e-6)
    assert solved(model, 20, "ssn-paper").problem.pictures(run.result)
    with pytest.raises(InputError, match=r"data\.kernel: .* use n = 20, not 32"):
        build(model, 32)


def test_only_a_dense_kernel_counts_its_matrix_as_memory():
    assert 200 * load_model_file(LINE).estimate_unknowns(10**5) > 8 * 10**10
    assert load_model_file(PICTURE).estimate_unknowns(1000) < 2 * 10**6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, 'data.alpha: expected a positive number or "auto"'),
        ({"alpha": "automatic"}, "data.alpha: expected"),
        ({"alpha": None}, "data.alpha: this key is required"),
        (observing(0, alpha="auto"), "data.alpha: .* nothing to balance"),
        ({"sigma": 1}, "data.sigma"),
        ({"kernel": "x * t"}, "data.kernel: .* uses 't'"),
        ({"kernel": "1 / (x - s)"}, "data.kernel: .* not finite at x = 0, s = 0"),
        ({"kernel": 0}, "data.kernel: it is zero"),
        ({"kernel": {"gaussian": -1}}, "data.kernel: the width must be positive"),
        ({"kernel": {"gausian": 1}}, "data.kernel: .* did you mean 'gaussian'"),
        ({"domain.bounds": [[0, 1], [0, 1]]}, "data.kernel: .* needs an interval"),
        ({"observations": 1}, "data: give exactly one"),
        ({"truth": None, "observations": 1}, "data: 'noise' applies to 'truth' only"),
        ({"noise.fraction": 2}, "data.noise.fraction"),
        ({"noise.cells": 10**9}, "data.noise.cells"),
        ({"operator.reaction": 1}, "operator: .* no such table"),
    ],
)
def test_bad_input_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        build(LINE, 16, settings)


def test_pictures_and_statement():
    for model in (LINE, PICTURE):
        run = solved(model, 10)
        assert run.problem.pictures(run.result)[-1].title == "dual variable p"
    for line in L1Fitting.latex:
        MathTextParser("path").parse(f"${line}$")
