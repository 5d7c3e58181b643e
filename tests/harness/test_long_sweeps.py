"""Crashes, limits, interruption and resumption, all with real processes."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import psutil
import pytest
from processes import COMMAND, UNRULY, cli, runs_in, wait_for, without_timings

import ssncompare

RUN = ("run", "unruly.py", "--solvers", "unruly")


@pytest.fixture
def home(tmp_path):
    (tmp_path / "unruly.py").write_text(UNRULY)
    return tmp_path


def heed_interrupts():
    """A shell makes its background jobs ignore them, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def started(*command, cwd):
    process = subprocess.Popen(
        command,
        cwd=cwd,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=heed_interrupts,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def hanging(home, *more):
    """A sweep that is stuck in its second run, and the processes behind that run."""
    (home / "hang").touch()
    with started(*COMMAND, *RUN, *more, cwd=home) as sweep:
        wait_for((home / "pids").exists)
        (home / "hang").unlink()
        yield sweep, [psutil.Process(int(pid)) for pid in (home / "pids").read_text().split()]


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(
    ("fault", "limit", "status", "clue"),
    [
        ("segfault", {}, "crashed", "Segmentation fault"),
        ("kill", {}, "crashed", "signal 9"),
        ("raise", {}, "crashed", "ZeroDivisionError"),
        ("hang", {"timeout": 3}, "timeout", "time limit"),
        ("hoard", {"memory": 0.5}, "out-of-memory", "memory limit"),
    ],
)
def test_a_fault_costs_one_row(home, fault, limit, status, clue):
    (home / fault).touch()
    study = ssncompare.run(home / "unruly.py", solvers=["unruly"], **limit)
    assert study.runs["status"].tolist() == ["converged", status, "converged"]
    assert clue in study.runs["message"][1]
    assert study.summary["verdict"].tolist() == ["undecided"]


def test_a_failed_row_exits_with_one_and_alone_is_tried_again(home):
    (home / "raise").touch()
    assert "ZeroDivisionError" in cli(*RUN, cwd=home, expect=1).stdout
    assert "FAILED" in (home / "results/report.html").read_text()
    (home / "raise").unlink()
    cli(*RUN, cwd=home)
    assert (home / "calls").read_text().split() == ["4", "6", "8", "6"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_leaves_no_process_and_resumes_to_the_same_table(home, stop):
    with hanging(home) as (sweep, family):
        wait_for(lambda: len(runs_in(home / "results")) == 1)
        assert "another sweep" in cli(*RUN, cwd=home, expect=2).stderr
        os.killpg(sweep.pid, stop)
        assert sweep.wait(60) in (130, -signal.SIGKILL)
        wait_for(lambda: all(map(gone, family)), 20)
    assert runs_in(home / "results")["n"].tolist() == [4]
    cli(*RUN, cwd=home)
    assert (home / "calls").read_text().split() == ["4", "6", "6", "8"]
    cli(*RUN, "--out", "plain", "--jobs", 2, cwd=home)
    resumed, plain = (without_timings(runs_in(home / name)) for name in ("results", "plain"))
    pd.testing.assert_frame_equal(resumed, plain, check_exact=True)


def test_a_failed_write_keeps_the_finished_rows(tmp_path):
    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    command = ("run", "torsion", "--solvers", "ssn", "--sizes", "4,8,64")
    failed = cli(*command, cwd=tmp_path, expect=1, preexec_fn=small_files_only)
    assert "Finished rows are kept" in failed.stderr
    assert runs_in(tmp_path / "results")["status"].tolist()[:2] == ["converged"] * 2
    assert not list(tmp_path.rglob("*.part"))
    assert "2 finished runs stay" in cli(*command, cwd=tmp_path).stderr


def test_changes_are_never_served_from_old_rows_nor_overwrite_them(tmp_path, monkeypatch):
    monkeypatch.setattr("ssncompare.api.study._write_report", lambda *_: None)
    model, out = tmp_path / "bar.toml", tmp_path / "out"
    model.write_text('problem = "obstacle"\nsizes = [4]\n[data]\nsource = { file = "f.npy" }')

    def run(source, **settings):
        np.save(tmp_path / "f.npy", np.full((2, 2), source))
        return ssncompare.run(model, solvers=["ssn"], set=settings, out=out).runs.iloc[0]

    first = run(1.0)
    assert run(1.0, title="Only a title")["seconds"] == first["seconds"]
    assert (doubled := run(2.0))["objective"] == pytest.approx(4 * first["objective"])
    ssncompare.run(model, solvers=["pdas"], out=out)
    assert run(2.0, **{"options.ssn.tolerance": 1e-10})["seconds"] != doubled["seconds"]
    assert runs_in(out)["solver"].tolist() == ["ssn"]
    assert runs_in(out / "superseded/1")["objective"][0] == pytest.approx(first["objective"])
    ssncompare.run("torsion", sizes=[4], solvers=["ssn"], out=out)
    assert runs_in(out)["model"].tolist() == ["bar", "torsion"]


def test_a_changed_helper_of_a_solver_is_noticed(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import ssncompare, helper\n"
        "m = ssncompare.Model('torsion', sizes=[4], solvers={'mine': lambda p: helper.solve(p)})"
    )
    for count in (11, 222):
        (tmp_path / "helper.py").write_text(
            "import ssncompare\n"
            "def solve(problem):\n"
            "    state = ssncompare.solve('torsion', 4).fields['state'][problem.space.interior]\n"
            f"    return ssncompare.Result({{'state': state}}, {count})\n"
        )
        cli("run", "mine.py", "--solvers", "mine", cwd=tmp_path)
        assert runs_in(tmp_path / "results")["iterations"].tolist() == [count]


def test_a_foreign_table_is_not_overwritten(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(ssncompare.InputError, match="would be overwritten"):
        ssncompare.run("torsion", sizes=[4], solvers=["ssn"], out=tmp_path)
    assert (tmp_path / "runs.csv").read_text() == "mine"


def test_each_run_has_one_thread(monkeypatch):
    def count_threads(problem):
        np.ones((400, 400)) @ np.ones((400, 400))
        return ssncompare.Result({}, psutil.Process().num_threads())

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    model = ssncompare.Model("torsion", sizes=[4, 6], solvers={"count": count_threads})
    assert ssncompare.run(model, solvers=["count"], jobs=2).runs["iterations"].tolist() == [1, 1]


def test_a_cluster_that_loses_a_worker_gives_the_same_table(home):
    import distributed

    (elsewhere := home / "elsewhere").mkdir()
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        address = cluster.scheduler_address
        worker = sys.executable, "-m", "dask", "worker", address, "--host", "127.0.0.1"
        worker += "--nthreads", "1", "--no-nanny", "--no-dashboard"
        with (
            started(*worker, cwd=elsewhere) as doomed,
            hanging(home, "--scheduler", address) as (sweep, family),
        ):
            doomed.kill()
            wait_for(lambda: all(map(gone, family)), 20)
            with started(*worker, cwd=elsewhere):
                assert sweep.wait(120) == 0
    cli(*RUN, "--out", "plain", cwd=home)
    remote, plain = (without_timings(runs_in(home / name)) for name in ("results", "plain"))
    pd.testing.assert_frame_equal(remote, plain, check_exact=True)
