"""Abaqus input files: parts, their instances, and sets of elements. meshio keeps one part only."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import meshio
import numpy as np
import scipy

from ssncompare.arrays import Array
from ssncompare.errors import InputError
from ssncompare.model.text import read_text

_PLANE = r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|D?S|STRI|M3D|R3D|SFM3D)"
_KINDS = {
    "triangle": rf"{_PLANE}[36]\w*",
    "quad": rf"{_PLANE}[489]\w*",
    "tetra": r"[DA]?C3D(?:4|10)\w*",
    "line": r"(?:T[23]D|R2D|DC1D|B[23]|PIPE[23])\d\w*",
}
_CORNERS = {"triangle": [0, 1, 2], "quad": [0, 1, 2, 3], "tetra": [0, 1, 2, 3], "line": [0, -1]}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_MAX_INCLUDES = 100


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


@dataclass
class _Part:
    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: dict[int, tuple[str, list[int]]] = field(default_factory=dict)
    sets: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))

    def take(self, card: _Card) -> None:
        match card.keyword:
            case "node":
                if card.options.get("system", "r").lower() != "r":
                    raise InputError("its nodes must have Cartesian coordinates")
                for number, *place in card.rows:
                    self.nodes[int(number)] = [*(float(c or 0) for c in place), 0.0, 0.0][:3]
            case "element":
                kind = _kind(card.options["type"])
                for label, *nodes in (list(map(int, row)) for row in card.rows):
                    self.elements[label] = kind, [nodes[k] for k in _CORNERS[kind]]
                if name := card.options.get("elset"):
                    self.sets[name] |= {int(row[0]) for row in card.rows}
            case "elset":
                self.sets[card.options["elset"]] |= set(self._members(card))

    def placed(self, rows: list[list[str]]) -> "_Part":
        """A copy that is shifted by the first row, and turned about the axis of the second."""
        points = np.reshape(list(self.nodes.values()), (-1, 3))
        if rows:
            points = points + np.array([*rows[0], 0, 0][:3], dtype=float)
        if len(rows) > 1:
            start, end, (angle,) = np.split(np.array(rows[1], dtype=float), [3, 6])
            turn = (end - start) / np.linalg.norm(end - start) * np.radians(angle)
            points = start + scipy.spatial.transform.Rotation.from_rotvec(turn).apply(
                points - start
            )
        sets = defaultdict(set, {name: set(members) for name, members in self.sets.items()})
        return _Part(dict(zip(self.nodes, points.tolist(), strict=True)), self.elements, sets)

    def _members(self, card: _Card) -> Iterator[int]:
        for row in card.rows:
            if "generate" in card.options:
                span = range(int(row[0]), int(row[1]) + 1, int(row[2]) if row[2:] else 1)
                yield from (number for number in self.elements if number in span)
                continue
            for entry in row:
                yield from [int(entry)] if entry.isdigit() else self.sets.get(entry, ())


def read_abaqus(path: Path) -> meshio.Mesh:
    whole, parts, instances = _Part(), dict[str, _Part](), dict[str, _Part]()
    current, used, opening = whole, set[str](), _Card("", {}, [])
    for card in _cards(path):
        if card.keyword in _GENERATORS and card.rows:
            raise InputError(f"*{card.keyword.upper()} is not read; write out nodes and elements")
        match card.keyword:
            case "part":
                current = parts[card.options["name"].lower()] = _Part()
            case "instance":  # An independent instance holds its own mesh.
                used.add(name := card.options["part"].lower())
                current, opening = parts[name].placed([]) if parts[name].nodes else _Part(), card
            case "end instance":
                instances[opening.options["name"].lower()] = current.placed(opening.rows)
                current = whole
            case "end part":
                current = whole
            case "elset" if "instance" in card.options:
                instances[card.options["instance"].lower()].take(card)
            case _:
                current.take(card)
    idle = [name for name, part in parts.items() if part.elements and name not in used]
    if used and idle:
        raise InputError(f"its part '{idle[0]}' has no instance; give it one, or remove it")
    return _joined([whole, *(instances or parts).values()])


def _joined(parts: list[_Part]) -> meshio.Mesh:
    points: list[list[float]] = []
    blocks, sets = [], {name: list[Array]() for part in parts for name in part.sets}
    for part in parts:
        index = {number: len(points) + k for k, number in enumerate(part.nodes)}
        points += part.nodes.values()
        for kind in _KINDS:
            cells = {k: nodes for k, (own, nodes) in part.elements.items() if own == kind}
            if cells:
                corners = [[index.get(node, -1) for node in nodes] for nodes in cells.values()]
                blocks.append((kind, np.array(corners)))
                for name, members in sets.items():
                    members.append(np.flatnonzero([k in part.sets.get(name, ()) for k in cells]))
    return meshio.Mesh(np.reshape(points, (-1, 3)), blocks, cell_sets=sets)


def _kind(element: str) -> str:
    for kind, pattern in _KINDS.items():
        if re.fullmatch(pattern, element.upper()):
            return kind
    raise InputError(f"it has {element} elements; use triangles, quadrilaterals or tetrahedra")


def _cards(path: Path) -> list[_Card]:
    cards, continued = [_Card("", {}, [])], False
    for line in _lines(path):
        entries = [entry.strip() for entry in line.rstrip(", \t").split(",")]
        if line.startswith("*"):
            cards.append(_Card(" ".join(entries[0][1:].lower().split()), _options(entries[1:]), []))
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
            if re.fullmatch(r"\*(include|node|element)", found[1].split(",")[0].strip().lower()):
                pending += read_text(path.parent / found[2].strip()).split("\n")[::-1]
            line = found[1] + found[3]
        if line.lower() != "*include":
            yield line
