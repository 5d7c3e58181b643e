"""The helper process that gives each run a process of its own.

It imports the libraries once, and forks for each request that arrives on its standard input. Where
forking is unsafe it serves one request itself and exits. It ends, with its child, when that input
closes, so nothing outlives the sweep even if that is killed.

A request names a folder, which holds `task.pickle` and receives `pid`, `log`, `record.npz` or
`refusal`, and at last `exit`.
"""

import faulthandler
import gc
import json
import os
import pickle
import select
import signal
import sys
import threading
from importlib import import_module
from pathlib import Path

import psutil

from ssncompare.errors import InputError
from ssncompare.result import Status
from ssncompare.study.record import Record
from ssncompare.study.run.packing import place_of
from ssncompare.study.run.solving import solve_and_judge


def main() -> None:
    while line := sys.stdin.readline():
        request = json.loads(line)
        sys.path += [entry for entry in request["path"] if entry not in sys.path]
        for module in request["modules"]:
            import_module(module)
        if sys.platform == "linux":
            _serve_in_child(Path(request["folder"]))
        else:
            threading.Thread(target=_exit_when_orphaned, daemon=True).start()
            _serve(Path(request["folder"]))
            os._exit(0)


def _serve_in_child(folder: Path) -> None:
    gc.freeze()  # Else the child's first collection copies every page of the libraries' objects.
    if (child := os.fork()) == 0:
        try:
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            _serve(folder)
            os._exit(0)
        finally:
            os._exit(1)
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        if select.select([sys.stdin], [], [], 0.01)[0]:
            os.killpg(0, signal.SIGKILL)
    _write(folder / "exit", str(os.waitstatus_to_exitcode(ended[1])).encode())


def _exit_when_orphaned() -> None:
    psutil.Process(os.getppid()).wait()
    os._exit(1)


def _serve(folder: Path) -> None:
    log = os.open(folder / "log", os.O_WRONLY | os.O_CREAT)
    os.dup2(log, 1)
    os.dup2(log, 2)
    faulthandler.enable()
    _write(folder / "pid", str(os.getpid()).encode())
    try:
        case, *others = pickle.loads((folder / "task.pickle").read_bytes())
        judged = solve_and_judge(case, *others)
        peak = _peak_megabytes()
        with case.importing():
            record = judged.record(with_fields=case.in_python)
        record.row["peak_mb"] = peak
    except InputError as error:
        _write(folder / "refusal", str(error).encode())
        return
    except MemoryError:
        record = Record.failure(Status.OUT_OF_MEMORY, "an allocation failed")
    except BaseException as error:
        message = f"{type(error).__name__}: {str(error)[:900]} ({place_of(error)})"
        record = Record.failure(Status.CRASHED, message)
    _write(folder / "record.npz", record.to_bytes())


def _peak_megabytes() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    usage = import_module("resource").getrusage(0).ru_maxrss
    return usage * (1 if sys.platform == "darwin" else 1024) / 1e6


def _write(path: Path, content: bytes) -> None:
    path.with_suffix(".part").write_bytes(content)
    path.with_suffix(".part").replace(path)
