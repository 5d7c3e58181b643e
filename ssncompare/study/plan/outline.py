"""What a baseline notes about a model, so that it can later say what has changed."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ssncompare.model.document import catalogue
from ssncompare.study.plan.case import Case
from ssncompare.study.plan.fingerprint import digest

DIGEST_MARK = "#"
_LONGEST_VALUE = 24
_MOST_KEYS = 12
"""A dict with more entries is data, and no table of settings."""


def outline(definition: Any) -> dict[str, str]:
    """Each key of a case's definition, with its value if that is short, and else with a digest."""
    if isinstance(definition, list) and len(definition) == 2:
        problem, tables = definition
        given = {name: table for name, table in tables.items() if table is not None}
        definition = {"problem": problem} | given.pop("data", {}) | given
    if not isinstance(definition, Mapping):
        definition = {"definition": definition}
    return dict(
        sorted(entry for key, value in definition.items() for entry in _entries(key, value))
    )


def _entries(key: str, value: Any, depth: int = 0) -> Iterator[tuple[str, str]]:
    is_table = isinstance(value, dict) and all(isinstance(name, str) for name in value)
    if is_table and 0 < len(value) <= _MOST_KEYS and depth < 3:
        for name, inner in value.items():
            yield from _entries(f"{key}.{name}", inner, depth + 1)
        return
    value = value.item() if isinstance(value, np.generic) else value
    text = repr(value).removesuffix(".0") if isinstance(value, float) else None
    if value is None or isinstance(value, int | str):
        text = str(value)
    short = text and len(text) <= _LONGEST_VALUE and text.isprintable()
    yield key, text if text and short else DIGEST_MARK + digest(value)[:6]


def defining_file(case: Case) -> str:
    """The user's file that defines a model. Empty for the catalogue, and for a `Model` object."""
    if case.script:
        return str(case.script)
    return "" if case.in_python or case.origin in catalogue() else str(Path(case.origin).resolve())
