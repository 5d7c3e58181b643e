"""A solver's iterates, kept in temporary files until its answer has been judged.

Keeping them is no part of the solver's time or work, and takes next to no memory.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import IO, Any

from ssncompare.arrays import Fields
from ssncompare.linalg.kernels import off_the_clock
from ssncompare.linalg.work import Work, current_work, metered

_FILE_BYTES = 2**29
"""A file is full at this size. Only the newest two are kept, because the last iterates matter."""


class StatementFields(dict[str, Any]):
    """An iterate in the variables of a problem's statement, and not in those of its answer."""


@dataclass
class _Entry:
    step: int
    file: IO[bytes]
    position: int


class Iterates:
    """Each iterate stands until the next one is added."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._files: list[IO[bytes]] = []
        self._failed = False
        self.read: Callable[[Any], Fields] = lambda fields: fields
        """Turns what was added into fields. It is called after the solve, and only as needed."""

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, step: int, iterate: Callable[[], Any]) -> None:
        """Keep the value of `iterate()`, unless it is None."""
        with off_the_clock(), metered():
            if self._failed or (value := iterate()) is None:
                return
            try:
                file = self._file_with_room()
                self._entries.append(_Entry(step, file, file.tell()))
                pickle.dump(value, file, protocol=5)
                file.flush()
            except OSError:  # A full disk must not cost the answer.
                self._failed = True
                self.close()

    def renumber(self, count: int, last: int) -> None:
        """Number the newest `count` iterates consecutively, up to the step `last`."""
        for back, entry in zip(range(count), reversed(self._entries), strict=False):
            entry.step = max(last - back, 0)

    def drop_after(self, step: int) -> None:
        self._entries = [entry for entry in self._entries if entry.step <= step]

    def backwards(self) -> Iterator[tuple[int, Fields]]:
        """The steps and their fields, from the last to the earliest that is still kept."""
        for entry in reversed(self._entries):
            if entry.file.closed:
                return
            entry.file.seek(entry.position)
            yield entry.step, self.read(pickle.load(entry.file))

    def close(self) -> None:
        for file in self._files:
            with suppress(OSError):
                file.close()

    def _file_with_room(self) -> IO[bytes]:
        if not self._files or self._files[-1].seek(0, 2) >= _FILE_BYTES:
            if len(self._files) == 2:
                self._files.pop(0).close()
            self._files.append(tempfile.TemporaryFile())  # noqa: SIM115
        return self._files[-1]


_keeper: ContextVar[tuple[Iterates, Work] | None] = ContextVar("keeper", default=None)


@contextmanager
def keeping(iterates: Iterates | None) -> Iterator[Work]:
    """Meter the work inside, and keep the iterates of the Newton steps that this meter counts."""
    with metered() as work:
        token = _keeper.set(None if iterates is None else (iterates, work))
        try:
            yield work
        finally:
            _keeper.reset(token)


def keep_iterate(iterate: Callable[[], Fields | None]) -> None:
    """Offer the iterate that the steps counted so far have led to."""
    if (keeper := _keeper.get()) and keeper[1] is current_work():
        keeper[0].add(keeper[1].steps, iterate)
