"""The errors that ssncompare raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A model, file or argument is wrong. The message names the file, the key and the cause."""


class StatementError(InputError):
    """An argument of an `Energy` or a `Control` is wrong."""


class SolveError(RuntimeError):
    """A single solve did not end with an answer that the judge accepts."""

    def __init__(self, message: str = "", fields: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.fields = fields or {}
        """What the solver returned."""


def warn_without_effect(key: str, reason: str) -> None:
    """For a key that others override. To refuse it would break models of earlier releases."""
    warnings.warn(f"{key}: this key has no effect, because {reason}", stacklevel=1)


class PictureWarning(UserWarning):
    """A picture is missing because of a fault in it. The answer and the tables are not affected."""


def picture_fault(error: Exception) -> str:
    return f"a picture could not be made ({type(error).__name__}: {error})"


@contextmanager
def optional_picture(place: str) -> Iterator[None]:
    """Turn a fault in a picture into a warning. A file that cannot be written is still an error."""
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        warnings.warn(f"{place}: {picture_fault(error)}", PictureWarning, stacklevel=1)


@contextmanager
def located(place: object, kind: type[InputError] = InputError) -> Iterator[None]:
    """Put a file or key in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise kind(f"{place}: {error}") from None


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, else all of them."""
    names = {candidate.lower(): candidate for candidate in known}
    if nearest := difflib.get_close_matches(name.lower(), names, n=1):
        return f"did you mean '{names[nearest[0]]}'?"
    return f"choose from {', '.join(names.values())}" if names else "none is expected here"
