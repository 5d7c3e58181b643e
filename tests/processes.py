"""Running the command line as users do."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "ssncompare"]

# Solvers for torsion that misbehave at n = 6, once the file that is named after them exists.
UNRULY = """
import ctypes, os, signal, subprocess, time
from pathlib import Path
import numpy as np
import ssncompare
from ssncompare.model.schema import NewtonOptions
from ssncompare.problems.obstacle.ssn import pdas

HERE = Path(__file__).resolve().parent

def hang():
    child = subprocess.Popen(["sleep", "600"])
    (HERE / "pids.part").write_text(f"{os.getppid()} {os.getpid()} {child.pid}")
    (HERE / "pids.part").replace(HERE / "pids")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    ctypes.PyDLL(None).sleep(600)  # Holds the interpreter's lock, as compiled solvers do.

FAULTS = {
    "segfault": lambda: ctypes.string_at(0),
    "kill": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "raise": lambda: 1 / 0,
    "hang": hang,
    "hoard": lambda: (np.ones(100_000_000), time.sleep(60)),
}

def unruly(problem):
    with open(HERE / "calls", "a") as calls:
        calls.write(f"{problem.n} ")
    for name, fault in FAULTS.items():
        if problem.n == 6 and (HERE / name).exists():
            fault()
    return pdas(problem, NewtonOptions())

model = ssncompare.Model("torsion", sizes=[4, 6, 8], solvers={"unruly": unruly})
"""


def cli(*arguments, cwd, expect=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, **options
    )
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def wait_for(condition, seconds=120):
    """The limit only keeps a broken build from hanging; no test is about speed."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def runs_in(folder):
    return pd.read_csv(folder / "runs.csv")


def without_timings(runs):
    return runs.drop(columns=["seconds", "build_seconds", "peak_mb"])
