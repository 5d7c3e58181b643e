"""What a table's headings mean, as various programs write them."""

import re
from collections.abc import Sequence

from ssncompare.model.files.table import column_name

# ParaView's Points:0, Fluent's x-coordinate, and their relatives.
_BY_INDEX = re.compile(r"(?:points?|coord(?:inate)?s|cell_?centers)[:_]?([012xyz])")
_BY_LETTER = re.compile(r"(?:coord\w*?|pos\w*?)_?([xyz])|([xyz])_?(?:coord\w*|pos\w*)")
_WITH_UNIT = re.compile(r"([xyz])_?(?:/|_|_in)_?(?:[kcmuµμn]?m|in|ft)")
_BOOKKEEPING = re.compile(
    r"(?:node|cell|point)_?(?:number|id|no\.?)|id|index|unnamed:_0|points_magnitude"
    r"|vtkoriginal\w+|vtkghosttype|arc_length"
)
_ANGLES = ("phi", "theta", "φ", "θ")
_NUMBERED = re.compile(r"(\D*)[-+]?[\d.]+(?:e[-+]?\d+)?\D*")


def names_of(cells: Sequence[str], delimiter: str) -> list[str]:
    """Coordinates become x, y and z, and a column that only numbers the rows loses its name."""
    cells = [cell for cell in cells if cell not in ("#", "%")]
    if delimiter == " ":
        # Spaces also stand before a unit, within it, and around COMSOL's "@ t=1".
        line = re.sub(r"\s*(\([^)]*\)|\[[^\]]*\])(?=\s|$)", "", "\n".join(cells))
        line = re.sub(r"(?<=[,;])\n(?=\w+=)", "", line)  # As in "@ t=1, k=2".
        cells = re.sub(r"\n@\n", "@", line).split("\n")
    names = [_meaning(column_name(cell)) for cell in cells]
    if {"r", "z"} < {*names} and not {*names} & {"x", "y", *_ANGLES}:
        # The half plane of an axisymmetric model.
        return [{"r": "x", "z": "y"}.get(name, name) for name in names]
    return names


def _meaning(name: str) -> str:
    if found := _BY_INDEX.fullmatch(name):
        return "xyz"[int(found[1])] if found[1].isdigit() else found[1]
    if found := _BY_LETTER.fullmatch(name):
        return found[1] or found[2]
    if found := _WITH_UNIT.fullmatch(name):
        return found[1]
    return "" if _BOOKKEEPING.fullmatch(name) else name


def number_the_columns(names: Sequence[str]) -> bool:
    """Whether they are like V1, V2, V3 or A, B, C, and so belong to a grid."""
    stems = {found[1] if (found := _NUMBERED.fullmatch(name)) else None for name in names}
    return (len(stems) == 1 and None not in stems) or "abcdefghijklmnopqrstuvw".startswith(
        "".join(names)
    )
