"""The state of Numba's cache never costs a solve."""

import errno
from functools import cache

import numba
import numpy as np
import pytest
from numba.core import caching
from support import solved

from ssncompare.linalg import kernels
from ssncompare.linalg.numba_cache import compile_cached


def triple(x):
    return 3 * x


def compile_and_check():
    """Returns how many of the two signatures came from the cache."""
    compiled = compile_cached(triple, ["(f8,)", "(i8,)"])
    assert (compiled(0.5), compiled(2**60 + 1)) == (1.5, 3 * 2**60 + 3)
    return sum(compiled.stats.cache_hits.values())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compile_and_check() == 0
    assert compile_and_check() == 2
    return tmp_path


DAMAGES = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "overwritten": lambda content: np.random.default_rng(0).bytes(len(content)),
    # In a data file this hits the machine code, and the file can still be unpickled.
    "partly zeroed": lambda content: content[:150] + bytes(500) + content[650:],
}


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_replaced(folder, ending, damage):
    for path in folder.rglob(f"*.{ending}"):
        path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert compile_and_check() < 2
    assert compile_and_check() == 2


def test_the_code_of_another_signature_is_not_used(folder):
    first, second = sorted(folder.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert compile_and_check() == 0


def test_a_damaged_cache_on_a_full_disk(folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    next(folder.rglob("*.nbi")).write_bytes(b"")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert compile_and_check() == 0


@pytest.mark.parametrize("error", [RuntimeError("no locator available"), PermissionError()])
def test_numpy_solves_where_the_loops_cannot_be_loaded(monkeypatch, error):
    attempts = []

    def refuse(name):
        attempts.append(name)
        raise error

    monkeypatch.setattr(kernels, "import_module", refuse)
    monkeypatch.setattr(kernels, "_load", cache(kernels._load.__wrapped__))
    solved("torsion", 256, "ssn-nested", {"operator.diffusion": "1 + x"})
    assert attempts
