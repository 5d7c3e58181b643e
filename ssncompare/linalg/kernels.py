"""Loading the compiled `loops`, on first use and only where Numba works."""

import time
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

COMPILED = find_spec("numba") is not None


def compiled() -> ModuleType | None:
    return _load()[0] if COMPILED else None


def solver_clock() -> float:
    """Seconds on a clock that stands still while Numba loads, which is no solver's time.

    Spans that are subtracted from each other must all be taken on it.
    """
    return time.perf_counter() - (_load()[1] if _load.cache_info().currsize else 0.0)


@cache
def _load() -> tuple[ModuleType | None, float]:
    began, loops = time.perf_counter(), None
    # Numba may not fit this NumPy, or find no folder for its cache. Whatever keeps the loops from
    # loading, NumPy can do their work.
    with suppress(Exception):
        loops = import_module("ssncompare.linalg.loops")
    return loops, time.perf_counter() - began
