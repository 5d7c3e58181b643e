"""An Abaqus input file as a list of keywords, each with its options and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ssncompare.errors import InputError
from ssncompare.model.text import read_text

_WITH_INPUT = ("*include", "*node", "*element", "*elset", "*nset", "*surface")
_MAX_INCLUDES = 100


@dataclass
class Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read_cards(path: Path) -> list[Card]:
    cards, continued = [Card("", {}, [])], False
    for line in _lines(path):
        entries = [entry.strip() for entry in line.rstrip(", \t").split(",")]
        if line.startswith("*"):
            cards.append(Card(" ".join(entries[0][1:].lower().split()), _options(entries[1:]), []))
        elif continued:
            cards[-1].rows[-1] += entries
        else:
            cards[-1].rows.append(entries)
        # Only the ten nodes of a tetrahedron are ever spread over lines.
        rows, element = cards[-1].rows, cards[-1].options.get("type", "").upper()
        continued = bool(rows) and "3D10" in element and len(rows[-1]) < 11
    return cards


def _options(entries: list[str]) -> dict[str, str]:
    pairs = (entry.partition("=") for entry in entries)
    return {key.strip().lower(): value.strip(' "') for key, _, value in pairs}


def _lines(path: Path) -> Iterator[str]:
    """Without comments, and with the files that it includes."""
    pending, includes = read_text(path).split("\n")[::-1], 0
    while pending:
        if not (line := pending.pop().strip()) or line.startswith("**"):
            continue
        if found := re.fullmatch(r'(\*.*?),\s*input\s*=\s*"?([^,"]+)"?(.*)', line, re.IGNORECASE):
            if (includes := includes + 1) > _MAX_INCLUDES:
                raise InputError(f"it includes more than {_MAX_INCLUDES} files")
            if found[1].split(",")[0].strip().lower() in _WITH_INPUT:
                pending += read_text(path.parent / found[2].strip()).split("\n")[::-1]
            line = found[1] + found[3]
        if line.lower() != "*include":
            yield line
