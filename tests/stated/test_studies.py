"""What a study offers for a statement: sweeps, the gate, Dask, errors, pictures and files."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from processes import ROOT, cli
from stated_support import attempt, example, solved, string

import ssncompare
from ssncompare import L1, Ball, Bounds, Control
from ssncompare.problems.stated.samples import placed_sample
from ssncompare.space.sample import resample

POISSON = ROOT / "examples" / "poisson_control.py"


def test_a_sweep_on_dask_has_errors_and_orders():
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(**local, protocol="tcp://", host="127.0.0.1") as cluster:
        study = ssncompare.run(
            POISSON,
            sizes=[8, 16],
            solvers=["ssn-nested"],
            sweep={"alpha": [1e-2, 1e-3]},
            scheduler=cluster.scheduler_address,
        )
    assert study.ok and study.runs["objective"].nunique() == 4
    assert (study.runs["error_bound"] < 1e-5).all()
    orders = study.errors.query("field == 'state' and n == 16")["order"]
    assert orders.to_numpy() == pytest.approx([2, 2], abs=0.25)


def test_the_gate_notices_a_changed_statement(tmp_path):
    (path := tmp_path / "mine.py").write_text(source := POISSON.read_text("utf-8"), "utf-8")
    check = "check", path, "--sizes", "4", "--solvers", "ssn", "--baseline", "baseline.csv"
    cli(*check, "--update", cwd=tmp_path)
    path.write_text(source.replace("Bounds(-4, 6)", "Bounds(-4, 5)"), "utf-8")
    assert "objective" in cli(*check, cwd=tmp_path, expect=1).stdout


def test_options_reach_our_solvers():
    build = example("poisson_control")["build"]
    run = attempt(build, 8, **{"options.ssn.max_iterations": 1})
    assert (run.status, run.result.iterations) == ("max-iterations", 1)
    assert attempt(build, 8, "casadi", **{"options.ipopt.max_iter": 2}).result.iterations == 2


def test_a_flow_is_drawn_as_its_speed_and_its_pressure():
    run = solved(example("stokes_control")["build"], 4)
    panels = {panel.title: panel for panel in run.pictures()[0]}
    assert list(panels)[:3] == ["|control|", "|state|", "state, component 3"]
    state, velocities = run.result.fields["state"], 2 * 7**2
    speed = np.hypot(*state[:velocities].reshape(-1, 2).T)
    assert panels["|control|"].values.max() == pytest.approx(1)
    assert np.sort(panels["|state|"].values.ravel()) == pytest.approx(np.sort(speed))
    assert np.sort(panels["state, component 3"].values) == pytest.approx(
        np.sort(state[velocities:])
    )


def test_a_solution_in_time_is_saved_with_its_points_and_times(tmp_path):
    build = example("heat_control")["build"]
    control = solved(build, 8).result.fields["control"]
    mine = {"mine": lambda _: ssncompare.Result({"control": control}, 1)}
    solution = ssncompare.solve(ssncompare.Model(build, sizes=[8], solvers=mine))
    assert solution.points.ravel() == pytest.approx(np.arange(-7, 8, 2) / 8)
    paths = solution.save(tmp_path)
    stored = np.load(paths[0])
    assert stored["state"].shape == (len(stored["times"]), len(stored["points_state"])) == (8, 7)
    assert [path.suffix for path in paths].count(".png") == 2


def test_a_vector_field_in_time_is_interpolated_between_grids():
    def sample(count, steps):
        corners = [[0, 0], [0, 1], [1, 0], [1, 1]]
        nodes = np.vstack([corners, np.random.default_rng(count).random((count, 2))])
        times, (x, y) = np.arange(1, steps + 1) / steps, nodes.T
        values = np.outer(times, np.r_[x + 2 * y, 1 - x]).ravel()
        return placed_sample(values, np.ones(len(values)), np.vstack([nodes, nodes]), times)

    coarse, fine = sample(5, 3), sample(20, 4)
    assert coarse.values.shape == (27, 2)
    assert resample(fine.points, fine.values, coarse.points) == pytest.approx(coarse.values)


MARCH = """
import sys, numpy as np
s = np.load(sys.argv[1])
def matrix(name):
    dense = np.zeros(s[name + "_shape"])
    dense[s[name + "_row"], s[name + "_col"]] = s[name + "_data"]
    return dense
assert [s[f"term{k}_kind"] for k in range(s["terms"])] == ["Bounds", "L1", "Ball"]
assert s["term2_radius"].shape == (3, 2) and matrix("term2_of_state").shape == (4, 4)
steps, M, B, T, W = s["steps"], *map(matrix, ("mass", "control", "tracking", "weights"))
tau, each = s["horizon"] / steps, np.eye(steps)
A = np.kron(each, M / tau + matrix("operator")) - np.kron(np.eye(steps, k=-1), M / tau)
S = np.linalg.solve(A, np.kron(each, B))
load = s["load"] + np.outer(each[0], M @ s["initial"] / tau)
H = S.T @ np.kron(each, T) @ S + s["alpha"] * np.kron(each, W)
g = S.T @ np.kron(each, T) @ (s["target"].ravel() - np.linalg.solve(A, load.ravel()))
u, length = 0 * g, 1 / np.linalg.norm(H, 2)
weight, lower, upper = (s[name].ravel() for name in ("term1_weight", "term0_lower", "term0_upper"))
for step in range(2000):
    u = u - length * (H @ u - g)
    u = np.clip(u - np.clip(u, -length * weight, length * weight), lower, upper)
np.savez(sys.argv[2], control=u.reshape(steps, -1), iterations=step)
"""


def test_a_command_solves_from_the_arguments_and_the_terms():
    nodes, stiffness, mass = string(4)
    terms = [Bounds(upper=0.3), L1(2e-3), Ball(1e3, [0, 0, 1, 1], of="state")]
    given = {"operator": stiffness.toarray(), "control": 1, "tracking": nodes, "weights": 0.2}
    statement = Control(**given, target=nodes - 0.4, load=0.1, alpha=0.1, terms=terms)
    statement = replace(statement, mass=mass, steps=3, horizon=2, initial=1, points=nodes)
    command = ssncompare.Command([sys.executable, "-c", MARCH], format="npz")
    run = solved(statement, solver=command)
    assert run.message == "" and run.result.fields["control"].max() == 0.3
