"""A user's code on its way to another process, and the way back from an error to its line."""

import io
import marshal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from ssncompare.study.plan.command import Command
from ssncompare.study.plan.fingerprint import is_users_file, is_users_module, names_in


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.command_folders: set[Path] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Command):
            self.command_folders.add(value.folder)
        if isinstance(value, FunctionType) and _makes_a_command(value):
            file = value.__globals__.get("__file__")
            self.command_folders.add(Path(file).resolve().parent if file else Path.cwd())
        if isinstance(value, CodeType):  # cloudpickle would drop the name of its file.
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _makes_a_command(function: FunctionType) -> bool:
    if not is_users_module(function.__module__):
        return False
    names = names_in(function.__code__)
    return "Command" in names or any(function.__globals__.get(name) is Command for name in names)


def packed(value: object, *functions: object) -> tuple[bytes, list[str]]:
    """The pickle, and the folders of the commands in it.

    It holds the modules of these functions whole, since another process may not find them.
    """
    pickler = _Pickler(buffer := io.BytesIO())
    with _sent_by_value(functions):
        pickler.dump(value)
    return buffer.getvalue(), sorted(map(str, pickler.command_folders))


@contextmanager
def _sent_by_value(functions: tuple[object, ...]) -> Iterator[None]:
    names = {getattr(getattr(f, "func", f), "__module__", "") for f in functions}
    names = (names & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if is_users_module(name)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def place_of(error: BaseException) -> str:
    """The innermost line of the user's code that led to an error, or else the one that raised."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((f for f in reversed(frames) if is_users_file(f.filename)), frames[-1])
    return f"{Path(frame.filename).name}, line {frame.lineno}"
