"""Compiling with Numba, through a cache on disk that may be damaged or impossible to write.

Numba's own cache raises an error on a truncated file, and executes whatever machine code it finds
in a file that is complete. This one checks each entry, and replaces one that fails.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize, sigutils


def compile_cached(function: Callable[..., Any], signatures: Iterable[str]) -> Any:
    """Like numba.njit(signatures, cache=True)(function)."""
    dispatcher = numba.njit(function)
    dispatcher._cache = _RepairingCache(function)
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


class _EntriesWithChecksum(caching.CompileResultCacheImpl):
    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, entry: tuple[bytes, bytes]) -> Any:
        checksum, content = entry
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the entry does not match its checksum")
        return super().rebuild(target_context, pickle.loads(content))


class _RepairingCache(caching.FunctionCache):
    _impl_class = _EntriesWithChecksum

    def load_overload(self, signature: str, target_context: Any) -> Any:
        """None makes Numba compile the function, and then save it."""
        with suppress(Exception):  # Unpickling a damaged file can raise any error.
            found = super().load_overload(signature, target_context)
            # Two processes that fill the cache at once can mix up the files of two signatures.
            arguments, _ = sigutils.normalize_signature(signature)
            if found is None or found.signature.args == tuple(arguments):
                return found
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, signature: str, compiled: Any) -> None:
        with suppress(Exception):  # The disk is full, or a damaged index could not be replaced.
            super().save_overload(signature, compiled)
