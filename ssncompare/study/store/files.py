"""Writing files so that a kill or a full disk never leaves half of one."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from ssncompare.study import columns

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'", "#", "%")
"""With the last two a row would pass for a comment."""


class Held(OSError):
    """A file cannot be replaced, as on Windows while a spreadsheet program shows it."""


def write_atomically(path: Path, content: str | bytes) -> None:
    partial, failure = path.with_name(f".{path.name}.{os.getpid()}.part"), OSError
    try:
        partial.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )
        failure = Held
        partial.replace(path)
    except OSError as error:
        raise failure(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def beside(path: Path) -> Path:
    """Where to write if the path itself must stay."""
    return path.with_name(f"{path.stem}.new{path.suffix}")


def write_or_divert(path: Path, content: str) -> None:
    """For a file that is ours. If it is held, the content waits beside it for the next write."""
    try:
        write_atomically(path, content)
    except Held as error:
        warnings.warn(
            f"{path} cannot be replaced ({error.strerror}); is it open in another program? "
            f"Its new contents go to {beside(path).name}",
            stacklevel=1,
        )
        write_atomically(beside(path), content)
    else:
        beside(path).unlink(missing_ok=True)


def latest(path: Path) -> Path:
    """The file that `write_or_divert` wrote last."""
    return beside(path) if beside(path).exists() else path


def as_text(cell: object) -> object:
    """Mark text that a spreadsheet would take for a formula, as spreadsheets themselves do."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def csv_text(frame: pd.DataFrame) -> str:
    frame = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "boolean"]):
        frame[name] = frame[name].map(as_text)
    return frame.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def read_csv(path: Path, text: Collection[str] = columns.TEXT) -> pd.DataFrame:
    """A table that `csv_text` wrote, with every digit and without the marks."""
    # Older versions of pandas lose the last digit unless asked, and newer ones warn if asked.
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(
            path,
            dtype=dict.fromkeys(text, str),
            keep_default_na=False,
            na_values=[""],
            float_precision="round_trip",
        )
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(lambda c: c.removeprefix("'") if isinstance(c, str) else c)
    return frame
