"""Tables as LaTeX that fits the page of the class `article` and needs no package but booktabs.

A table that is too wide is first set in a smaller font. Then its longest cells are wrapped, and
then it is split into several `tabular`s, one below the other, between which a page may break.
"""

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from ssncompare.report.markup import Math, Table, latex, one_line

_WIDTH = 328.0
"""In points at a font of 10 pt. The text is 345 wide, and relatively narrower at 11 and 12 pt."""
_WIDEST_CELL, _WIDEST_KEYS = 110.0, 170.0
_MOST_LINES = 34


class _Font(NamedTuple):
    command: str
    scale: float
    """The width of its letters, relative to the normal font's."""
    gap: int
    """The space between two columns, in points."""


_FONTS = (_Font("", 1.0, 12), _Font(r"\small", 0.93, 8), _Font(r"\footnotesize", 0.85, 6))

# Upper bounds on the widths of Computer Modern's characters at 10 pt.
_CHARACTERS = {" ": 3.4, "M": 9.2, "W": 10.3, "m": 8.4, "w": 7.3}
for _characters, _points in (
    ("il.,:;'![]|", 2.8),
    ("fjrst()-I", 4.0),
    ("0123456789acegoz/*_", 5.0),
    ("bdhknpquvxy", 5.6),
    ("ABCDEFGHJKLNOPQRSTUVXYZ+=<>", 7.9),
):
    _CHARACTERS |= dict.fromkeys(_characters, _points)
_OTHER_CHARACTER = 10.3
_SYMBOLS = {r"\cdot": 7.3, r"\|": 5.0, "-": 12.3, "=": 13.4, "+": 12.3}


def latex_table(table: Table) -> str:
    """The content of a file to \\input."""
    columns = list(zip(table.header, *table.rows, strict=True))
    natural = [max(map(_width, column)) for column in columns]
    everything = list(range(len(columns)))
    fitting = (f for f in _FONTS if _block_width(table, everything, natural, f) <= _WIDTH)
    widths = natural
    if (font := next(fitting, None)) is None:
        font, key_limit = _FONTS[-1], min(_WIDEST_CELL, _WIDEST_KEYS / table.key_columns)
        widths = [
            min(width, key_limit if index < table.key_columns else _WIDEST_CELL)
            for index, width in enumerate(natural)
        ]
    tabulars = [
        _tabular(table, block, rows, widths, font)
        for block in _column_blocks(table, widths, font)
        for rows in _row_blocks(table, block, widths)
    ]
    return (
        f"% {latex(table.caption)}\n% Needs \\usepackage{{booktabs}}.\n"
        f"\\begingroup{font.command}\\setlength{{\\tabcolsep}}{{{font.gap // 2}pt}}%\n"
        + "\\par\\medskip\n".join(tabulars)
        + "%\n\\endgroup\n"
    )


@lru_cache(maxsize=4096, typed=True)
def _width(cell: str) -> float:
    """An upper bound, in points."""
    pieces = re.split(r"(?<!\\)\$", latex(cell))
    return sum(map(_text_width, pieces[::2])) + sum(map(_formula_width, pieces[1::2]))


def _text_width(tex: str) -> float:
    characters = re.sub(r"\\[a-z]+\{\}|\\.|\{.\}", "?", tex.replace("--", "?"))
    # TeX widens the space after a punctuation mark.
    stops = len(re.findall(r"[.!?:;,][)\]']* ", characters))
    return sum(_CHARACTERS.get(c, _OTHER_CHARACTER) for c in characters) + 1.2 * stops


def _formula_width(tex: str) -> float:
    script = r"[_^](\{[^}]*\}|.)"
    width = sum(
        0.5 + 4.6 * len(each.strip("{}")) + 2 * each.count("-") for each in re.findall(script, tex)
    )
    for token in re.findall(r"\\[A-Za-z]+|\\.|.", re.sub(script, "", tex)):
        italic = 1.2 if token.isalpha() else 0.0
        width += _SYMBOLS.get(token, _CHARACTERS.get(token, _OTHER_CHARACTER) + italic)
    return width


def _spans(table: Table, block: Sequence[int]) -> Iterator[tuple[str, list[int]]]:
    """Each heading of `groups` with its columns. A column without one stands alone."""
    groups = table.groups or [""] * len(table.header)
    for name, columns in groupby(block, groups.__getitem__):
        if name:
            yield name, list(columns)
        else:
            yield from (("", [column]) for column in columns)


def _block_width(table: Table, block: Sequence[int], widths: Sequence[float], font: _Font) -> float:
    total = 0.0
    for name, columns in _spans(table, block):
        below = sum(font.scale * widths[column] + font.gap for column in columns)
        total += max(below, font.scale * _width(name) + font.gap)
    return total - font.gap


def _column_blocks(table: Table, widths: Sequence[float], font: _Font) -> list[list[int]]:
    """Each block begins with the key columns. A group stays together if it fits any block."""
    keys = list(range(table.key_columns))
    blocks = [keys.copy()]
    for _, columns in _spans(table, range(len(keys), len(widths))):
        whole = _block_width(table, keys + columns, widths, font) <= _WIDTH
        for part in [columns] if whole else [[column] for column in columns]:
            if blocks[-1] != keys and _block_width(table, blocks[-1] + part, widths, font) > _WIDTH:
                blocks.append(keys.copy())
            blocks[-1] += part
    return blocks


def _row_blocks(
    table: Table, block: Sequence[int], widths: Sequence[float]
) -> list[list[list[str]]]:
    def lines(row: Sequence[str]) -> int:
        ratio = max(_width(row[column]) / (widths[column] or 1) for column in block)
        return 1 if ratio <= 1 else math.ceil(2 * ratio)  # A wrapped line may be half empty.

    blocks: list[list[list[str]]] = [[]]
    used: float = lines(table.header)
    for row in table.rows:
        spaced = table.key_columns > 1 and bool(blocks[-1]) and blocks[-1][-1][0] != row[0]
        if blocks[-1] and used + lines(row) > _MOST_LINES:
            blocks.append([])
            used = lines(table.header)
        blocks[-1].append(row)
        used += lines(row) + 0.5 * spaced
    return blocks


def _tabular(
    table: Table,
    block: Sequence[int],
    rows: Sequence[Sequence[str]],
    widths: Sequence[float],
    font: _Font,
) -> str:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(_cell(cells[column], widths[column], font) for column in block) + r" \\"

    alignment = "".join("l" if column in table.text_columns else "r" for column in block)
    lines = [rf"\noindent\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    lines += [*_group_headings(table, block), line(table.header), r"\midrule"]
    for index, row in enumerate(rows):
        if table.key_columns > 1 and index and row[0] == rows[index - 1][0]:
            row = ["", *row[1:]]
        elif table.key_columns > 1 and index:
            lines.append(r"\addlinespace")
        lines.append(line(row))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _group_headings(table: Table, block: Sequence[int]) -> list[str]:
    cells, rules = [], []
    for name, columns in _spans(table, block):
        first, last = block.index(columns[0]) + 1, block.index(columns[-1]) + 1
        at_edge = last == len(block)
        place = "c@{}" if at_edge else "c"
        cells.append(name and rf"\multicolumn{{{len(columns)}}}{{{place}}}{{{latex(name)}}}")
        rules += [rf"\cmidrule({'l' if at_edge else 'lr'}){{{first}-{last}}}"] * bool(name)
    return [" & ".join(cells) + r" \\", "".join(rules)] if rules else []


def _cell(cell: str, width: float, font: _Font) -> str:
    if _width(cell) <= width:
        return latex(cell)
    words = [
        latex(word) if _width(word) <= width else r"\allowbreak{}".join(map(latex, word))
        for word in one_line(cell).split()
    ]
    text = latex(cell) if isinstance(cell, Math) else " ".join(words)
    return rf"\parbox[t]{{{font.scale * width:.0f}pt}}{{\raggedright\strut {text}\strut}}"
