"""A program in another language solves from the arrays that docs/your-own-problem.md names."""

import shutil

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from support import solved

import ssncompare
from ssncompare import Command, InputError, Result
from ssncompare.study.plan.command_files import write_input
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.stated import problem_of
from ssncompare.study.run.judge import judge

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="it needs octave-cli")

# The dual problem is a quadratic program with the bounds |multiplier| ≤ weight.
ENERGY_WITH_L1 = """
load('{input}');
assert(strcmp(statement_kind, 'Energy') && statement_terms == 1);
assert(strcmp(statement_term0_kind, 'L1'));
Q = statement_hessian; f = statement_load; L = full(statement_term0_of);
w = statement_term0_weight; S = L * (Q \\ L');
[m, ~, info] = qp(0 * w, (S + S') / 2, -L * (Q \\ f) - statement_term0_offset, [], [], -w, w);
x = Q \\ (f - L' * m);
iterations = info.solveiter;
message = sprintf('%.15g', x' * Q * x / 2 - f' * x ...
  + w' * abs(L * x + statement_term0_offset) + statement_constant);
save('-v7', '{output}', 'x', 'iterations', 'message');
"""

# Coordinate descent on the reduced problem, for bounds and L¹ norms of the control.
CONTROL = """
s = load('{input}');
assert(strcmp(s.statement_kind, 'Control'));
K = s.statement_operator; C = s.statement_observation; T = s.statement_tracking;
S = full(C * (K \\ s.statement_control));
z = s.statement_target - C * (K \\ s.statement_load);
H = S' * T * S + s.statement_cost; g = S' * T * z + s.statement_cost * s.statement_centre;
m = numel(g); lo = -inf(m, 1); hi = inf(m, 1); w = zeros(m, 1);
for k = 0:s.statement_terms - 1
  term = @(name) s.(sprintf('statement_term%d_%s', k, name));
  assert(isequal(term('of_control'), speye(m)) && ~any(term('offset')));
  if strcmp(term('kind'), 'L1') w = term('weight');
  else lo = term('lower'); hi = term('upper'); end
end
control = zeros(m, 1);
for iterations = 1:5000
  before = control;
  for i = 1:m
    r = g(i) - H(i, :) * control + H(i, i) * control(i);
    control(i) = min(max(sign(r) * max(abs(r) - w(i), 0) / H(i, i), lo(i)), hi(i));
  end
  if norm(control - before) <= 1e-14 * norm(control) break; end
end
save('-v7', '{output}', 'control', 'iterations');
"""


def in_octave(script, given):
    result = Command(["octave-cli", "--eval", script])(given)
    assert result.converged, result.message
    assert "cannot hold" not in result.message
    return result


def build(model, n, settings=None):
    return load_model_file(model, settings, [n], ["ssn"]).build(n)


@needs_octave
@pytest.mark.parametrize("settings", [{}, {"source": "9 + 5*x", "friction": 0.4}])
def test_friction_in_octave(settings):
    ours, problem = solved("friction", 6, "ssn", settings), build("friction", 6, settings)
    assert (problem.origin > 1) == bool(settings)
    result = in_octave(ENERGY_WITH_L1, problem)
    run = judge(problem, result, 0.0)
    assert run.status == "converged", run.message
    assert run.result.fields["state"] == pytest.approx(ours.result.fields["state"], abs=1e-5)
    assert float(result.message.split(";")[0]) == pytest.approx(ours.objective, rel=1e-9)


def heated_rod(n):
    matrix = n * sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    weights = np.full(n, 1 / n)
    return ssncompare.Control(
        operator=matrix,
        control=sparse.diags_array(weights),
        target=np.linspace(-1, 2, n),
        tracking=weights,
        alpha=1e-2,
        weights=weights,
        terms=[ssncompare.Bounds(upper=3), ssncompare.L1(0.02 * weights)],
        mass=weights,
        steps=3,
        initial=0.5,
    )


@needs_octave
def test_a_users_control_in_octave():
    content = heated_rod(6)
    result = in_octave(CONTROL, content)
    assert {0, 3} < set(result.fields["control"])
    run = judge(problem_of(content, 6, heated_rod), result, 0.0)
    assert run.status == "converged", run.message


@needs_octave
@pytest.mark.parametrize("model", ["sparse-control", "measure-control", "dirichlet-control"])
def test_a_built_in_control_problem_in_octave(model):
    run = judge(problem := build(model, 4), in_octave(CONTROL, problem), 0.0)
    assert run.status == "converged", run.message
    assert run.result.fields["control"].any()
    assert run.objective == pytest.approx(solved(model, 4).objective, rel=1e-7)


@pytest.mark.parametrize("model", ["hemisphere", "perpetual-put", "bingham-duct", "denoising"])
def test_x_alone_is_an_answer_unless_it_is_wrong(model):
    ours = solved(model, 8, "ssn", {"options.ssn.tolerance": 1e-8})
    x = ours.result.fields["state"] - ours.problem.exported_arrays()["statement_origin"]
    right, wrong = (judge(build(model, 8), Result({"x": t * x}, 1), 0.0) for t in (1, 1 + 1e-4))
    assert right.status == "converged", right.message
    assert right.objective == pytest.approx(ours.objective, rel=1e-12)
    assert wrong.status == "inaccurate" and "claims success" in wrong.message


def test_the_arrays_of_a_group_norm_give_the_objective():
    run = solved("bingham-duct", 6, "ssn", {"boundary.top.value": "1 + x"})
    arrays = {k.removeprefix("statement_"): v for k, v in run.problem.exported_arrays().items()}
    x = run.result.fields["state"] - arrays["origin"]
    v = arrays["term0_of"] @ x + arrays["term0_offset"]
    assert arrays["term0_kind"] == "GroupNorm" and arrays["term0_offset"].any()
    term = arrays["term0_weight"] @ np.sqrt(np.bincount(arrays["term0_groups"], v**2))
    smooth = x @ (arrays["hessian"] @ x / 2 - arrays["load"]) + arrays["constant"]
    assert smooth + term == pytest.approx(run.objective, rel=1e-12)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"u": np.zeros(25)}, "returns u, but must return the problem's field 'state', or .* 'x'"),
        ({"x": np.zeros(24)}, "'x' has 24 entries, not 25"),
    ],
)
def test_an_answer_that_does_not_fit(fields, message):
    with pytest.raises(InputError, match=message):
        judge(build("friction", 4), Result(fields, 1), 0.0)


@pytest.mark.parametrize("model", ["l1-deconvolution", "l1-deblurring"])
def test_l1_fitting_hands_over_its_kernel(tmp_path, model):
    run = solved(model, 8)
    assert write_input(tmp_path / "input.mat", run.problem) == []
    found, x = scipy.io.loadmat(tmp_path / "input.mat", squeeze_me=True), run.result.fields["state"]
    kernel = (
        found["kernel"]
        if "kernel" in found
        else np.kron(found["kernel_axis0"], found["kernel_axis1"])
    )
    misfit = found["weights"] @ np.abs(kernel @ x - found["observations"])
    assert misfit + found["alpha"] / 2 * found["state_weights"] @ x**2 == pytest.approx(
        run.objective
    )


def test_a_linearisation_is_not_handed_over_as_the_problem():
    assert build("semilinear-control", 4).exported_arrays() == {}
