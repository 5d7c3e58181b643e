"""Writing files so that a kill or a full disk never leaves half of one."""

import os
import warnings
from pathlib import Path

import pandas as pd

from ssncompare.study import columns

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        partial.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def as_text(cell: object) -> object:
    """Mark text that a spreadsheet would take for a formula, as spreadsheets themselves do."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def csv_text(frame: pd.DataFrame) -> str:
    frame = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "boolean"]):
        frame[name] = frame[name].map(as_text)
    return frame.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def read_csv(path: Path) -> pd.DataFrame:
    """A table that `csv_text` wrote, with every digit and without the marks."""
    # Older versions of pandas lose the last digit unless asked, and newer ones warn if asked.
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(
            path,
            dtype=dict.fromkeys(columns.TEXT, str),
            keep_default_na=False,
            na_values=[""],
            float_precision="round_trip",
        )
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(lambda c: c.removeprefix("'") if isinstance(c, str) else c)
    return frame
