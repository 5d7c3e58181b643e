"""Abaqus input files: parts, their instances, sets and surfaces. meshio keeps one part only."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
import scipy

from ssncompare.errors import InputError
from ssncompare.model.files.abaqus_cards import Card, read_cards

_PLANE = r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|D?S|STRI|M3D|R3D|SFM3D)"
_KINDS = {
    "triangle": rf"{_PLANE}[36]\w*",
    "quad": rf"{_PLANE}[489]\w*",
    "tetra": r"[DA]?C3D(?:4|10)\w*",
    "line": r"(?:T[23]D|R2D|DC1D|B[23]|PIPE[23])\d\w*",
}
_CORNERS = {"triangle": [0, 1, 2], "quad": [0, 1, 2, 3], "tetra": [0, 1, 2, 3], "line": [0, -1]}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "line": [(0, 1)],
}
"""The corners of the sides that Abaqus calls S1, S2 and so on."""
_DEFAULT_NAME = re.compile(r"(?:set|surf)-\d+|_picked(?:set|surf)\d+")
"""Abaqus/CAE counts these up in each part, so that equal names have nothing in common."""


class _Member(NamedTuple):
    instance: str
    """Empty for a member of the part or assembly that has the set."""
    number: int
    side: tuple[int, ...] = ()
    """In a surface, the corners of one side of the element."""


@dataclass
class _Set:
    name: str
    """As the file first spells it. Abaqus ignores the letter case."""
    elements: set[_Member] = field(default_factory=set)
    nodes: set[_Member] = field(default_factory=set)
    fault: str = ""
    """Why its members are not all known."""


@dataclass
class _Part:
    """A part, an instance of one, or the assembly, which has `instances`."""

    name: str = ""
    part_name: str = ""
    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: dict[int, tuple[str, list[int]]] = field(default_factory=dict)
    sets: dict[tuple[str, str], _Set] = field(default_factory=dict)
    """By keyword and name, for an elset, an nset and a surface may have the same name."""
    midside_nodes: set[int] = field(default_factory=set)
    instances: dict[str, "_Part"] = field(default_factory=dict)

    def take(self, card: Card) -> None:
        options = card.options
        match card.keyword:
            case "node":
                if options.get("system", "r").lower() != "r":
                    raise InputError("its nodes must have Cartesian coordinates")
                for number, *place in card.rows:
                    self.nodes[int(number)] = [*(float(c or 0) for c in place), 0.0, 0.0][:3]
                if name := options.get("nset"):
                    self._set("nset", name).nodes |= {_Member("", int(r[0])) for r in card.rows}
            case "element":
                kind = _kind(options["type"])
                for label, *nodes in (list(map(int, row)) for row in card.rows):
                    self.elements[label] = kind, [nodes[k] for k in _CORNERS[kind]]
                    self.midside_nodes |= {*nodes} - {*self.elements[label][1]}
                if name := options.get("elset"):
                    self._set("elset", name).elements |= {_Member("", int(r[0])) for r in card.rows}
            case "elset" | "nset" | "surface":
                if name := options.get(card.keyword) or options.get("name"):
                    group = self._set(card.keyword, name)
                    try:
                        self._fill(group, card)
                    except InputError as error:
                        group.fault = str(error)

    def copy(self, name: str) -> "_Part":
        sets = {
            key: replace(group, elements=set(group.elements), nodes=set(group.nodes))
            for key, group in self.sets.items()
        }
        mesh = dict(self.nodes), dict(self.elements)
        return _Part(name, self.part_name, *mesh, sets, set(self.midside_nodes))

    def move(self, rows: list[list[str]]) -> None:
        """Shift it by the first row, and turn it about the axis of the second."""
        points = np.reshape(list(self.nodes.values()), (-1, 3))
        if rows:
            points = points + np.array([*rows[0], 0, 0][:3], dtype=float)
        if len(rows) > 1:
            start, end, (angle,) = np.split(np.array(rows[1], dtype=float), [3, 6])
            turn = (end - start) / np.linalg.norm(end - start) * np.radians(angle)
            points = start + scipy.spatial.transform.Rotation.from_rotvec(turn).apply(
                points - start
            )
        self.nodes = dict(zip(self.nodes, points.tolist(), strict=True))

    def owner(self, instance: str) -> "_Part":
        if instance and instance not in self.instances:
            raise InputError(f"there is no instance '{instance}'")
        return self.instances[instance] if instance else self

    def corners(self, member: _Member) -> list[int]:
        """The nodes of an element, or of its side."""
        _, nodes = self._element(member)
        return [nodes[k] for k in member.side] if member.side else nodes

    def _element(self, member: _Member) -> tuple[str, list[int]]:
        if member.number not in (elements := self.owner(member.instance).elements):
            raise InputError(f"there is no element {member.number}")
        return elements[member.number]

    def _set(self, keyword: str, name: str) -> _Set:
        return self.sets.setdefault((keyword, name.lower()), _Set(name))

    def _fill(self, group: _Set, card: Card) -> None:
        options, instance = card.options, card.options.get("instance", "").lower()
        if card.keyword == "elset":
            group.elements |= set(self._listed(card, instance))
        elif card.keyword == "nset" and "elset" in options:
            for member in self._named("elset", options["elset"], instance):
                group.nodes |= {_Member(member.instance, node) for node in self.corners(member)}
        elif card.keyword == "nset":
            group.nodes |= set(self._listed(card, instance))
        elif (kind := options.get("type", "element").lower()) not in ("element", "node"):
            raise InputError(f"a surface of the type {kind.upper()} is not read")
        elif {"combine", "crop"} & {*options}:
            raise InputError("a combined or cropped surface is not read")
        elif kind == "node":
            for row in card.rows:
                group.nodes |= self._named("nset", row[0])
        else:
            for entry, side, *_ in ([*row, ""] for row in card.rows):
                group.elements |= self._sides(self._named("elset", entry), side.upper())

    def _listed(self, card: Card, instance: str) -> Iterator[_Member]:
        for row in card.rows:
            if "generate" in card.options:
                owner = self.owner(instance)
                known = owner.elements if card.keyword == "elset" else owner.nodes
                span = range(int(row[0]), int(row[1]) + 1, int(row[2]) if row[2:] else 1)
                shorter, longer = sorted((span, known.keys()), key=len)
                yield from (_Member(instance, number) for number in shorter if number in longer)
            else:
                for entry in filter(None, row):
                    yield from self._named(card.keyword, entry, instance)

    def _named(self, keyword: str, entry: str, instance: str = "") -> set[_Member]:
        """What a number or a set's name stands for. Either may follow an instance and a dot."""
        owner, name = self.owner(instance), entry.replace('"', "").lower()
        if name.isdigit():
            return {_Member(instance, int(name))}
        if group := owner.sets.get((keyword, name)):
            if group.fault:
                raise InputError(group.fault)
            members = group.elements | group.nodes
            return {_Member(member.instance or instance, member.number) for member in members}
        prefix, _, rest = name.partition(".")
        if rest and prefix in self.instances:
            return self._named(keyword, rest, prefix)
        if instance and (keyword, name) in self.sets:
            return self._named(keyword, name)
        raise InputError(f"there is no {keyword} '{entry}' before it")

    def _sides(self, elements: set[_Member], label: str) -> set[_Member]:
        """Those with a label such as S2; without a label, those that no two elements share."""
        found = set()
        for member in elements:
            kind, _ = self._element(member)
            sides = _SIDES[kind]
            if not label or (kind == "line" and label in ("SPOS", "SNEG")):
                found |= {member._replace(side=side) for side in sides}
            elif re.fullmatch(rf"[SE][1-{len(sides)}]", label):
                found.add(member._replace(side=sides[int(label[1]) - 1]))
            else:
                raise InputError(f"the side {label} of a {kind} is no part of a boundary")
        if label:
            return found
        counts = Counter(
            (instance, frozenset(nodes[k] for k in side))
            for instance in {member.instance for member in found}
            for kind, nodes in self.owner(instance).elements.values()
            if kind != "line"
            for side in _SIDES[kind]
        )
        return {m for m in found if counts[m.instance, frozenset(self.corners(m))] < 2}


def read_abaqus(path: Path) -> meshio.Mesh:
    assembly, parts = _Part(), dict[str, _Part]()
    current, placement = assembly, list[list[str]]()
    for card in read_cards(path):
        if card.keyword in _GENERATORS and card.rows:
            raise InputError(f"*{card.keyword.upper()} is not read; write out nodes and elements")
        match card.keyword:
            case "part":
                name = card.options["name"]
                current = parts[name.lower()] = _Part(name, name.lower())
            case "instance":  # An independent instance goes on to define its own mesh.
                name, placement = card.options["name"], card.rows
                current = parts[card.options["part"].lower()].copy(name)
                assembly.instances[name.lower()] = current
            case "end instance":
                current.move(placement)
                current = assembly
            case "end part":
                current = assembly
            case _:
                current.take(card)
    used = {instance.part_name for instance in assembly.instances.values()}
    idle = [name for name, part in parts.items() if part.elements and name not in used]
    if used and idle:
        raise InputError(f"its part '{idle[0]}' has no instance; give it one, or remove it")
    assembly.instances = assembly.instances or parts
    return _joined(assembly, path)


def _complete_groups(assembly: _Part, path: Path) -> dict[str, dict[str, _Set]]:
    """For each name, its elset, nset and surface, with members as the assembly refers to them."""
    holders = defaultdict(list)
    for instance, part in {"": assembly, **assembly.instances}.items():
        for name in dict.fromkeys(name for _, name in part.sets):
            holders[name].append((instance, part))
    groups: dict[str, dict[str, _Set]] = defaultdict(dict)
    for name, owners in holders.items():
        # Sets of one name in several instances are also one group, unless they are unrelated.
        in_assembly = owners[0][1] is assembly
        unrelated = _DEFAULT_NAME.fullmatch(name) and len({p.part_name for _, p in owners}) > 1
        plain = ""
        for instance, part in owners:
            for keyword in ("elset", "nset", "surface"):
                if not (own := part.sets.get((keyword, name))):
                    continue
                plain = plain or own.name
                titles = [] if instance and (in_assembly or unrelated) else [plain]
                if instance and len(owners) > 1:
                    titles.append(f"{part.name}.{plain}")
                for title in titles:
                    group = groups[title].setdefault(keyword, _Set(title))
                    group.elements |= _within(instance, own.elements)
                    group.nodes |= _within(instance, own.nodes)
                    group.fault = group.fault or own.fault
    for title, kinds in list(groups.items()):
        if faults := [group.fault for group in kinds.values() if group.fault]:
            warnings.warn(f"{path}: the group '{title}' is left out, as {faults[0]}", stacklevel=1)
            del groups[title]
    return groups


def _within(instance: str, members: set[_Member]) -> set[_Member]:
    return {_Member(member.instance or instance, *member[1:]) for member in members}


def _joined(assembly: _Part, path: Path) -> meshio.Mesh:
    """One mesh, in which the sides of the surfaces are further lines or triangles."""
    points: list[list[float]] = []
    index: dict[_Member, int] = {}
    cells: dict[str, list[_Member]] = defaultdict(list)
    for instance, part in {"": assembly, **assembly.instances}.items():
        corner_nodes = {node for _, nodes in part.elements.values() for node in nodes}
        for node, place in part.nodes.items():
            if node in corner_nodes or node not in part.midside_nodes:
                index[_Member(instance, node)] = len(points)
                points.append(place)
        for number, (kind, _) in part.elements.items():
            cells[kind].append(_Member(instance, number))
    cell_sets, point_sets = {}, {}
    for title, kinds in _complete_groups(assembly, path).items():
        cell_sets[title] = {member for group in kinds.values() for member in group.elements}
        nodes = kinds.get("surface", kinds.get("nset", _Set(title))).nodes
        point_sets[title] = np.array([index[node] for node in nodes if node in index], dtype=int)
    for side in sorted({m for members in cell_sets.values() for m in members if m.side}):
        cells["line" if len(side.side) == 2 else "triangle"].append(side)
    blocks, places = [], dict[_Member, tuple[int, int]]()
    for block, (kind, members) in enumerate(cells.items()):
        corners = [
            [index.get(_Member(member.instance, node), -1) for node in assembly.corners(member)]
            for member in members
        ]
        blocks.append((kind, np.array(corners)))
        places |= {member: (block, row) for row, member in enumerate(members)}
    rows = {}
    for title, chosen in cell_sets.items():
        if unknown := {member for member in chosen if member not in places}:
            number = min(unknown).number
            warnings.warn(f"{path}: '{title}' lists an undefined element, {number}", stacklevel=1)
        listed = [places[member] for member in chosen - unknown]
        found = np.array(listed, dtype=int).reshape(-1, 2)
        rows[title] = [np.sort(found[found[:, 0] == block, 1]) for block in range(len(blocks))]
    return meshio.Mesh(np.reshape(points, (-1, 3)), blocks, point_sets=point_sets, cell_sets=rows)


def _kind(element: str) -> str:
    for kind, pattern in _KINDS.items():
        if re.fullmatch(pattern, element.upper()):
            return kind
    raise InputError(f"it has {element} elements; use triangles, quadrilaterals or tetrahedra")
