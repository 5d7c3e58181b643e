"""Tables of text, and keeping text as text in each format."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "²": "$^2$",
    "³": "$^3$",
    "∞": r"$\infty$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_LATEX |= {c: f"$\\{name}$" for c, name in zip("αβγδεζηθικλμνξπρστ", _GREEK.split(), strict=True)}
_LATEX |= {"φ": r"$\varphi$", "χ": r"$\chi$", "ψ": r"$\psi$", "ω": r"$\omega$"}
_LATEX |= {"Δ": r"$\Delta$", "Ω": r"$\Omega$"}
_GREEK_LETTERS = dict(zip(_GREEK.split(), "αβγδεζηθικλμνξπρστ", strict=True))
_PLAIN_FOR_LATEX = re.compile(r"[ -~‘’“”]|(?![ÐðÞþ])[À-ÿ]")


class Math(str):
    """Our own text, with the LaTeX that stands for it in print. A user's text is never this."""

    tex: str

    def __new__(cls, text: str, tex: str) -> "Math":
        self = super().__new__(cls, text)
        self.tex = tex
        return self


@dataclass
class Table:
    caption: str
    header: list[str]
    rows: list[list[str]]
    text_columns: set[int] = field(default_factory=lambda: {0})
    """These are set flush left, and the numbers in the others flush right."""
    links: list[str] = field(default_factory=list)
    """For each row, the anchor that its first cell points to."""
    groups: list[str] = field(default_factory=list)
    """For each column, a heading above its own. Neighbours with the same one share it."""
    key_columns: int = 1
    """So many of the first columns identify a row, and are repeated if the table is split."""

    def spans(self) -> list[tuple[str, int]]:
        """Each heading of `groups`, with the number of columns below it."""
        return [(name, len(list(columns))) for name, columns in groupby(self.groups)]

    def full_header(self) -> list[str]:
        """For formats that have one row of headings."""
        groups = self.groups or [""] * len(self.header)
        pairs = zip(groups, self.header, strict=True)
        return [f"{group}: {name}" if group else name for group, name in pairs]

    def plain(self) -> str:
        """For a terminal."""
        lines = [[one_line(cell) for cell in row] for row in (self.full_header(), *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = [
            [
                cell.ljust(width) if index in self.text_columns else cell.rjust(width)
                for index, (cell, width) in enumerate(zip(line, widths, strict=True))
            ]
            for line in lines
        ]
        return "\n".join("  ".join(line).rstrip() for line in aligned)


def number(value: Any, spec: str) -> str:
    return "" if pd.isna(value) else format(value, spec)


def at_most(value: float) -> str:
    """Two digits, rounded up, so that a bound stays true."""
    if pd.isna(value):
        return ""
    text = f"{value:.1e}"
    if float(text) < value:
        text = f"{float(text) + 10.0 ** (int(text.split('e')[1]) - 1):.1e}"
    return text


def listed(items: Iterable[object]) -> str:
    """As in a sentence: a, b and c."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def seconds(value: float) -> str:
    return number(value, ".0f" if value >= 100 else ".2g" if value < 10 else ".3g")


def size_heading(n: int) -> Math:
    return Math(f"n={n}", f"$n={n}$")


def symbol(name: str) -> str:
    """A parameter's name, as a Greek letter if it spells one."""
    letter = _GREEK_LETTERS.get(name.removeprefix("data.").removeprefix("parameters."))
    return Math(letter, _LATEX[letter]) if letter else name


def mesh_size(h: float) -> str:
    """As a fraction such as 1/64, where it is one."""
    if 0 < h < 0.75 and abs(1 / h - round(1 / h)) < 1e-9 / h:
        return f"1/{round(1 / h)}"
    return f"{h:.3g}"


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def one_line(text: object) -> str:
    """Without line breaks, and without the control characters that steer a terminal."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in str(text))


def markdown(text: object) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#!{}])", r"\\\1", one_line(text).strip())
    escaped = escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", escaped)


def latex(text: object) -> str:
    """Text that pdfLaTeX compiles without packages; what it has no glyph for shows by number."""
    if isinstance(text, Math):
        return text.tex

    def escape(character: str) -> str:
        if character in _LATEX or _PLAIN_FOR_LATEX.fullmatch(character):
            return _LATEX.get(character, character)
        base = unicodedata.normalize("NFKD", character)[0]
        return base if base.isascii() and base.isalnum() else f"U+{ord(character):04X}"

    escaped = "".join(map(escape, one_line(text)))
    if scientific := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", escaped):
        factor = "" if scientific[1] == "1" else rf"{scientific[1]}\cdot"
        return f"${factor}10^{{{int(scientific[2])}}}$"
    return f"${escaped}$" if re.fullmatch(r"-[\d.]+", escaped) else escaped


def slug(name: str) -> str:
    """A file name or anchor that is safe on any system, and differs where the names differ."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60]
    if plain == name:
        return plain
    return f"{plain or 'model'}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"
