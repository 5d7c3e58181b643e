"""A solver in another language: a program that reads the problem's arrays and writes its own."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from ssncompare.errors import InputError
from ssncompare.result import Result, Status, Step

_OF_BUILT_IN = ("load", "space.points", "operator.stiffness", "operator.weights")
_STDERR_CHARACTERS = 600


class Command:
    """A solver that runs a program, without a shell, in the folder of the file that names it.

    `{input}` and `{output}` in its arguments become the names of two `.mat` or `.npz` files. If
    neither occurs, the names are appended.
    """

    def __init__(
        self, arguments: str | Sequence[str | os.PathLike[str]], *, format: str = "mat"
    ) -> None:
        words = shlex.split(arguments) if isinstance(arguments, str) else arguments
        self.arguments, self.format = [os.fspath(word) for word in words], format
        if not self.arguments:
            raise InputError("Command: name a program")
        if format not in ("mat", "npz"):
            raise InputError(f"Command: the format must be mat or npz, not '{format}'")
        caller = sys._getframe(1).f_globals.get("__file__")
        self.folder = Path(caller).resolve().parent if caller else Path.cwd()

    def __call__(self, problem: Any) -> Result:
        with tempfile.TemporaryDirectory(prefix="ssncompare-") as folder:
            source, target = (Path(folder, f"{end}.{self.format}") for end in ("input", "output"))
            self._write(source, _arrays(problem))
            words = [
                word.replace("{input}", str(source)).replace("{output}", str(target))
                for word in self.arguments
            ]
            words += [str(source), str(target)] * (words == self.arguments)
            try:
                done = subprocess.run(
                    words, cwd=self.folder, stdin=subprocess.DEVNULL, capture_output=True
                )
            except OSError as error:
                return self._failure(f"cannot be started: {error.strerror}", "")
            said = " ".join(done.stderr.decode(errors="replace").split())[-_STDERR_CHARACTERS:]
            if done.returncode:
                return self._failure(f"ended with exit status {done.returncode}", said)
            if not target.exists():
                return self._failure("wrote no output file", said)
            try:
                return _result(self._read(target), said)
            except (OSError, ValueError, TypeError, NotImplementedError, EOFError) as error:
                hint = "; save it with -v7" * (
                    self.format == "mat" and not isinstance(error, InputError)
                )
                return self._failure(f"wrote a file that cannot be used: {error}{hint}", said)

    def _failure(self, fault: str, said: str) -> Result:
        message = f"{self.arguments[0]} {fault}" + f"; it said: {said}" * bool(said)
        return Result({}, 0, Status.CRASHED, message=message)

    def _write(self, path: Path, arrays: dict[str, Any]) -> None:
        if self.format == "mat":
            # MATLAB rounds any arithmetic that has an integer in it.
            doubles = {k: v.astype(float) if v.dtype.kind in "iu" else v for k, v in arrays.items()}
            scipy.io.savemat(path, doubles, oned_as="column")
            return
        for name in [name for name, value in arrays.items() if sparse.issparse(value)]:
            matrix = sparse.coo_array(arrays.pop(name))
            arrays |= {f"{name}_{k}": getattr(matrix, k) for k in ("row", "col", "data", "shape")}
        np.savez(path, **arrays)

    def _read(self, path: Path) -> dict[str, Any]:
        if self.format == "npz":
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
        stored = scipy.io.loadmat(path, squeeze_me=True)
        return {name: value for name, value in stored.items() if not name.startswith("__")}


def _arrays(problem: Any) -> dict[str, Any]:
    """A dict's entries or an object's attributes, as far as they are numbers."""
    if isinstance(problem, Mapping):
        members = dict(problem)
    else:
        members = (
            problem._asdict()
            if hasattr(problem, "_asdict")
            else dict(getattr(problem, "__dict__", {}))
        )
    if "operator" in members and "space" in members:
        for path in _OF_BUILT_IN:
            if hasattr(problem, path.partition(".")[0]):
                members.setdefault(path.rpartition(".")[2], attrgetter(path)(problem))
    arrays = {}
    for name, value in members.items():
        if str(name).startswith("_"):
            continue
        if sparse.issparse(value):
            arrays[name] = value
        elif isinstance(value, np.ndarray | np.number | int | float | list | tuple):
            with suppress(ValueError):  # A ragged list is no array.
                if (array := np.asarray(value)).dtype.kind in "biufc":
                    arrays[name] = array
    return arrays


def _result(stored: dict[str, Any], said: str) -> Result:
    residuals = np.ravel(stored.pop("history", [])).astype(float).tolist()
    if "iterations" not in stored and not residuals:
        raise InputError("it has neither `iterations` nor `history`")
    iterations = int(np.ravel(stored.pop("iterations", len(residuals) - 1))[0])
    if (status := str(stored.pop("status", Status.CONVERGED))) not in list(Status):
        raise InputError(f"its `status` is '{status}', and not one of {', '.join(Status)}")
    dense = {k: v.toarray().squeeze() if sparse.issparse(v) else v for k, v in stored.items()}
    return Result(
        {name: np.asarray(value, dtype=float) for name, value in dense.items()},
        iterations,
        Status(status),
        message=f"it said: {said}" * bool(said),
        history=[Step(k, residual) for k, residual in enumerate(residuals)],
    )
