"""Digests that change when a model, its data or any code behind a result changes.

Pickles will not do: those of equal objects differ from one process to the next.
"""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pydantic

from ssncompare.study.environment import versions

_PACKAGE = Path(__file__).resolve().parents[2]
_INSTALLED = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
# What Python and its libraries note on a class by themselves, and line numbers.
_BOOKKEEPING = {"_abc_impl", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__annotations__", "__doc__"}


def digest(value: object) -> str:
    """A digest of data, and of the code of any function or class of the user's that it reaches."""
    hasher = hashlib.sha256()
    for chunk in _chunks(value, {}):
        hasher.update(len(chunk).to_bytes(8) + chunk)
    return hasher.hexdigest()[:16]


@cache
def source_digest() -> str:
    """Of every file of this package that takes part in a solve."""
    parts = (
        "linalg",
        "space",
        "model",
        "statement",
        "judge",
        "newton",
        "nlp",
        "problems",
    )
    paths = [path for part in parts for path in sorted((_PACKAGE / part).rglob("*.py"))]
    paths += [_PACKAGE / "study" / name for name in ("run/judge.py", "run/solving.py", "record.py")]
    paths += [_PACKAGE / "study" / "run" / "field_errors.py"]
    return digest([path.read_text(encoding="utf-8") for path in paths])


@cache
def code_digest() -> str:
    return digest((source_digest(), versions()))


def imported_sources(script: Path) -> dict[str, bytes]:
    """The files beside a script that it imports, inside a function too, and so on from those."""
    sources, pending = dict[str, bytes](), [script]
    while pending:
        with suppress(OSError, SyntaxError, ValueError):
            for node in ast.walk(ast.parse(pending.pop().read_bytes())):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
                for top in (script.parent / name.partition(".")[0] for name in names if name):
                    for file in (top.with_suffix(".py"), *top.rglob("*.py")):
                        if file.is_file() and str(file) not in sources and top.name != "ssncompare":
                            sources[str(file)] = file.read_bytes()
                            pending.append(file)
    return {str(Path(name).relative_to(script.parent)): text for name, text in sources.items()}


def _chunks(value: Any, seen: dict[int, object]) -> Iterator[bytes]:
    if isinstance(value, bool | str | bytes | complex | Path) or value is None:
        yield repr(value).encode(errors="backslashreplace")
    elif isinstance(value, int | float):
        yield repr(value + 0).removesuffix(".0").encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif id(value) in seen:
        yield b"cycle"
    else:
        seen[id(value)] = value
        yield type(value).__name__.partition("[")[0].encode()
        for part in _parts(value):
            yield from _chunks(part, seen)
        yield b"end"
        # Code stays marked, so that a web of functions is walked once and not along every path.
        if not isinstance(value, FunctionType | type | ModuleType):
            del seen[id(value)]


def _parts(value: Any) -> list[Any]:
    match value:
        case list() | tuple():
            return list(value)
        case Mapping():
            return sorted(value.items(), key=lambda item: repr(item[0]))
        case set() | frozenset():
            return sorted(value, key=repr)
        case pydantic.BaseModel():
            return list(value)
        case ModuleType():
            public = {k: v for k, v in vars(value).items() if not k.startswith("__")}
            return (
                [value.__name__, public]
                if is_users_module(value.__name__)
                else _library(value.__name__)
            )
        case FunctionType() | type() if not is_users_module(value.__module__):
            wrapped = _closure(value) if "<locals>" in value.__qualname__ else []
            return [*_library(value.__module__), value.__qualname__, *wrapped]
        case type():
            members = {k: v for k, v in vars(value).items() if k not in _BOOKKEEPING}
            return [value.__qualname__, value.__bases__, members]
        case FunctionType():
            used = {
                k: value.__globals__[k] for k in names_in(value.__code__) & value.__globals__.keys()
            }
            return [value.__code__, value.__defaults__, value.__kwdefaults__, _closure(value), used]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case property():
            return [value.fget, value.fset]
        case cached_property():
            return [value.func]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        # An address in the text makes the digest differ each time, which only costs a rerun.
        return [repr(value)]
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _closure(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]


def names_in(code: CodeType) -> set[str]:
    inner = [names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _library(module: str) -> list[Any]:
    top = module.partition(".")[0]
    return [module, str(getattr(sys.modules.get(top), "__version__", ""))]


@cache
def is_users_module(module: str | None) -> bool:
    """Whether a module is neither an installed library nor this package."""
    top = (module or "__main__").partition(".")[0]
    if top in sys.stdlib_module_names or top == "ssncompare":
        return False
    file = getattr(sys.modules.get(top), "__file__", None)
    if top == "__main__" or file is None:
        return True
    return is_users_file(file)


def is_users_file(file: str) -> bool:
    parents = Path(file).resolve().parents
    library = (
        p in (*_INSTALLED, _PACKAGE) or p.name in ("site-packages", "dist-packages")
        for p in parents
    )
    return not (file.startswith("<frozen") or any(library))
