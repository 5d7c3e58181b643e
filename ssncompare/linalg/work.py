"""Counting factorisations and solves where they happen, so that no solver keeps its own books."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from ssncompare.arrays import Array


@dataclass
class Work:
    steps: int = 0
    factorisations: int = 0
    operator_solves: int = 0


_work: ContextVar[Work | None] = ContextVar("work", default=None)
_solving = ContextVar("solving", default=False)


@contextmanager
def metered() -> Iterator[Work]:
    """The work that is done inside, and in no meter further in."""
    token = _work.set(work := Work())
    try:
        yield work
    finally:
        _work.reset(token)


def current_work() -> Work | None:
    return _work.get()


def count_step() -> None:
    if work := _work.get():
        work.steps += 1


def count_factorisation() -> None:
    if work := _work.get():
        work.factorisations += 1


def count_solves(count: int = 1) -> None:
    if (work := _work.get()) and not _solving.get():
        work.operator_solves += count


def count_columns(rhs: Array) -> None:
    """A solve for each right-hand side."""
    count_solves(rhs.shape[1] if rhs.ndim > 1 else 1)


@contextmanager
def one_solve() -> Iterator[None]:
    """Count one solve, and none of those inside it, such as a preconditioner's."""
    count_solves()
    token = _solving.set(True)
    try:
        yield
    finally:
        _solving.reset(token)
