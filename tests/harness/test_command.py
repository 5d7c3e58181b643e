"""Solvers in other languages, and the paths that Windows and macOS take."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.io
from processes import ROOT, cli, wait_for
from scipy import sparse

import ssncompare
from ssncompare import Command, InputError
from ssncompare.study.plan import command
from ssncompare.study.plan.command_files import read_output, write_input
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run import folders

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="it needs octave-cli")


@dataclass(slots=True)
class Slotted:
    f: np.ndarray
    h: float


class Exporting:
    def __init__(self):
        self.f, self.g = 1.0, 2.0

    def exported_arrays(self):
        return {"g": [3.0, 4.0], "kernel": np.eye(2)}


TABLE = pd.DataFrame({"x": [1.0, 2.0], "k": pd.array([3, None], dtype="Int64")})


@pytest.mark.parametrize("ending", ["mat", "npz"])
@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ((np.eye(2), [1, 2], 0.5), {"item1": np.eye(2), "item2": [1, 2], "item3": 0.5}),
        (np.arange(3), {"item1": [0, 1, 2]}),
        (Slotted(np.ones(2), -0.5), {"f": [1, 1], "h": -0.5}),
        ({"s": pd.Series([1.0, -2.0]), "on": np.True_}, {"s": [1, -2], "on": 1}),
        ({"t": TABLE}, {"t": [[1, 3], [2, np.nan]], "t_x": [1, 2], "t_k": [3, np.nan]}),
        ({"p": {"a": 1, "b": ([1], [2, 3])}}, {"p_a": 1, "p_b_item1": 1, "p_b_item2": [2, 3]}),
        ({"file": Fraction(1, 4), "z": 1j, "kind": "P1"}, {"file": 0.25, "z": 1j, "kind": "P1"}),
        ({"m": np.ma.array([1, 2], mask=[0, 1])}, {"m": [1, np.nan]}),
        (Exporting(), {"f": 1, "g": [3, 4], "kernel": np.eye(2)}),
    ],
)
def test_the_input_holds_the_whole_problem(tmp_path, ending, problem, expected):
    path = tmp_path / f"input.{ending}"
    assert write_input(path, problem) == []
    stored = scipy.io.loadmat(path) if ending == "mat" else dict(np.load(path))
    assert {name for name in stored if not name.startswith("__")} == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(stored[name].squeeze(), value)


def test_what_the_input_cannot_hold_is_named():
    problem = {"f": 1.0, "law": np.sin, "α": 2.0, "a_b": 1, "a": {"b": 2}}
    message = Command([sys.executable, "-c", "pass"])(problem).message
    assert message.endswith("the input file cannot hold law, a_b, α")


def test_a_built_in_problem_gives_its_data_without_remarks(tmp_path):
    problem = load_model_file("torsion").build(4)
    assert write_input(tmp_path / "input.mat", problem) == []
    stored = scipy.io.loadmat(tmp_path / "input.mat")
    assert {"load", "lower", "upper", "stiffness", "weights", "points"} <= stored.keys()


@pytest.mark.parametrize("seed", range(3))
def test_duplicate_sparse_entries_are_summed(tmp_path, seed):
    random = np.random.default_rng(seed)
    values, columns = random.integers(-2, 3, 12).astype(float), random.integers(0, 3, 12)
    matrix = sparse.csr_array((values, columns, [0, 4, 8, 12]), shape=(3, 3))
    for ending in ("npz", "mat"):
        write_input(tmp_path / f"input.{ending}", {"K": matrix})
    stored, assigned = np.load(tmp_path / "input.npz"), np.zeros((3, 3))
    assigned[stored["K_row"], stored["K_col"]] = stored["K_data"]
    np.testing.assert_array_equal(assigned, matrix.toarray())
    assert scipy.io.loadmat(tmp_path / "input.mat")["K"].nnz == len(stored["K_data"])
    assert matrix.nnz == 12


def output(tmp_path, **variables):
    scipy.io.savemat(tmp_path / "output.mat", {"u": [1.5, 2.0], "iterations": 3} | variables)
    return read_output(tmp_path / "output.mat")


def test_the_counts_and_the_words_of_a_program_are_kept(tmp_path):
    counts = {"linear_iterations": [30, 10], "factorisations": 3, "counts": {"restarts": 2}}
    result = output(tmp_path, **counts, counts_cuts=0, message="fine", note="x", sweeps=7)
    assert result.linear_iterations == 40 and list(result.fields) == ["u", "sweeps"]
    assert result.counts == {"factorisations": 3, "restarts": 2, "cuts": 0}
    for words in ("fine", "were not used: note", "save it as counts_sweeps"):
        assert words in result.message


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"u": [1 + 0.5j, 2]}, "`u` has imaginary parts of up to 5.0e-01"),
        ({"history": [1, 1e-3j]}, "`history` has imaginary parts"),
        ({"iterations": 2.5}, "`iterations` must be a whole number from 0, not 2.5"),
        ({"linear_iterations": [3, -4]}, "not -4"),
    ],
)
def test_an_output_that_would_lose_a_part_is_refused(tmp_path, variables, words):
    with pytest.raises(InputError, match=words):
        output(tmp_path, **variables)


def test_the_rounding_of_an_inverse_fft_is_no_imaginary_part(tmp_path):
    assert output(tmp_path, u=[1 + 1e-17j, 2]).fields["u"].tolist() == [1, 2]


# On torsion's grid with one unknown, 4 u = 5/4 holds below the obstacle.
SCRIPT = "import sys, numpy\nnumpy.savez(sys.argv[2], state=[5 / 16], iterations={})\n"
MODEL = """
import sys, ssncompare
from pathlib import Path
made = ssncompare.Command([sys.executable, Path(__file__).parent / "code/solve.py"], format="npz")
solvers = {
    "wrapped": lambda problem: made(problem),
    "late": lambda p: ssncompare.Command([sys.executable, "code/solve.py"], format="npz")(p),
}
model = ssncompare.Model("torsion", sizes=[2], solvers=solvers)
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "project/code").mkdir(parents=True)
    (tmp_path / "project/code/solve.py").write_text(SCRIPT.format(11))
    (tmp_path / "project/mine.py").write_text(MODEL)
    return tmp_path / "project"


def test_a_command_inside_a_lambda_is_not_resumed(project, monkeypatch):
    monkeypatch.setattr("ssncompare.api.study._write_report", lambda *_: None)
    for count in (11, 22):
        (project / "code/solve.py").write_text(SCRIPT.format(count))
        study = ssncompare.run(project / "mine.py", solvers=["wrapped", "late"], out=project / "r")
        assert study.ok and study.runs["iterations"].tolist() == [count, count]


def test_the_folder_travels_to_a_worker_that_lacks_it(project, monkeypatch):
    import distributed

    def pack_and_remove(path, pack=folders.PackedFolder.of):
        packed = pack(path)
        shutil.rmtree(project)
        return packed

    monkeypatch.setattr(folders.PackedFolder, "of", pack_and_remove)
    monkeypatch.chdir(project.parent)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **options
    ) as cluster:
        address = cluster.scheduler_address
        study = ssncompare.run("project/mine.py", solvers=["wrapped", "late"], scheduler=address)
    assert not project.exists() and study.ok and study.runs["iterations"].tolist() == [11, 11]


def test_which_files_travel(project, tmp_path, monkeypatch):
    for name in (".git/HEAD", ".env", "env/pyvenv.cfg", "out/manifest.json", "out/runs.csv"):
        (project / name).parent.mkdir(exist_ok=True)
        (project / name).touch()
    (project / "code/solve.py").chmod(0o755)
    packed = folders.PackedFolder.of(str(project))
    assert list(packed.files) == ["mine.py", "code/solve.py"]
    assert packed.place(tmp_path / "copy") == project
    (project / "code/solve.py").write_text("another version")
    assert os.access(packed.place(tmp_path / "copy") / "code/solve.py", os.X_OK)
    assert (tmp_path / "copy/code/solve.py").read_text() == SCRIPT.format(11)
    monkeypatch.setattr(folders, "MOST_BYTES", 10)
    with pytest.warns(UserWarning, match="not sent to the workers"):
        assert folders.PackedFolder.of(str(project)).place(tmp_path / "other") == project


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r"C:\Users\O'Neill\solve.exe -v", [r"C:\Users\O'Neill\solve.exe", "-v"]),
        (r'"C:\Program Files\m.exe" --in="a b\c"', [r"C:\Program Files\m.exe", r"--in=a b\c"]),
        ("matlab -batch \"f('{input}', 1)\"", ["matlab", "-batch", "f('{input}', 1)"]),
        (r"octave --eval 'run \\host\f'", ["octave", "--eval", r"run \\host\f"]),
    ],
)
def test_a_windows_path_keeps_its_backslashes(monkeypatch, line, words):
    monkeypatch.setattr(command, "WINDOWS", True)
    assert Command(line).arguments == words
    with pytest.raises(InputError, match="not closed"):
        Command(line + ' "open')


IN_OCTAVE = "load('{input}'); u = 2 * f; iterations = 1; counts.cuts = 4; "
IN_OCTAVE += "save('{output}', 'u', 'iterations', 'counts', '-v7')"
IN_PYTHON = "import numpy as np; f = np.load('{input}')['f']; "
IN_PYTHON += "np.savez('{output}', u=2 * f, iterations=1, counts_cuts=4); print('‖F‖')"


@pytest.mark.parametrize(
    ("words", "format"),
    [
        pytest.param(["octave-cli", "--eval", IN_OCTAVE], "mat", marks=needs_octave),
        ([sys.executable, "-c", IN_PYTHON], "npz"),
    ],
)
def test_an_apostrophe_in_the_temporary_folder(tmp_path, monkeypatch, words, format):
    (tmp_path / "O'Neill").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "O'Neill"))
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    program = Command(words, format=format)
    program.folder = tmp_path
    result = program({"f": [1.0, -2.0]})
    assert result.converged, result.message
    assert result.fields["u"].tolist() == [2, -4] and result.counts == {"cuts": 4}
    assert [path.name for path in tmp_path.rglob("*")] == ["O'Neill"]


def test_a_solver_may_print_what_the_console_lacks(tmp_path):
    source = (ROOT / "examples/elastic_foundation.py").read_text(encoding="utf-8")
    source = source.replace("        bed = sparse", "        print('‖F‖ λ')\n        bed = sparse")
    (tmp_path / "mine.py").write_text(source, encoding="utf-8")
    (tmp_path / "baseline.csv").write_text(
        "model,solver,n,status,iterations,objective\nmine,ssn,8,converged,1,0\n"
    )
    arguments = "check", "mine.py", "--sizes", 8, "--solvers", "ssn"
    console = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    printed = cli(*arguments, cwd=tmp_path, expect=1, **console).stdout
    assert "objective changed" in printed and "0 -> -0." in printed


WITHOUT_FORK = """
import sys, ssncompare
from ssncompare.study.run import isolation
isolation.FORKS = False
wait = "import os, time; open('part', 'w').write(str(os.getpid())); os.rename('part', 'pid'); "
program = ssncompare.Command([sys.executable, "-c", wait + "time.sleep(600)"])
ssncompare.run(ssncompare.Model("torsion", sizes=[2], solvers={"p": program}), solvers=["p"])
"""


def test_a_killed_sweep_ends_its_program_where_there_is_no_fork(tmp_path):
    def gone():
        with suppress(psutil.NoSuchProcess):
            return program.status() == psutil.STATUS_ZOMBIE
        return True

    sweep = subprocess.Popen([sys.executable, "-c", WITHOUT_FORK], cwd=tmp_path)
    try:
        wait_for((tmp_path / "pid").exists)
        program = psutil.Process(int((tmp_path / "pid").read_text()))
        assert program.parent().ppid() == sweep.pid
    finally:
        sweep.kill()
        sweep.wait()
    try:
        wait_for(gone, 20)
    finally:
        with suppress(psutil.NoSuchProcess):
            program.kill()
