"""Pieces of LaTeX, for statements that show only the terms that a model uses."""

import re
from collections.abc import Mapping

from ssncompare.model.boundary import Part
from ssncompare.model.fields import Constant, Field


def used(field: Field) -> bool:
    return not (isinstance(field, Constant) and field.value == 0)


def total(*terms: tuple[str, object]) -> str:
    """The sum of the terms whose second entry is true."""
    return " + ".join(term for term, present in terms if present) or "0"


def between(lower: Field | None, middle: str, upper: Field | None, names: tuple[str, str]) -> str:
    """A chain of the bounds that are given, or nothing."""
    chain = [names[0] * (lower is not None), middle, names[1] * (upper is not None)]
    return r" \leq ".join(filter(None, chain)) if lower or upper else ""


def subject_to(*constraints: str) -> str:
    return r"\mathrm{subject\ to}\quad " + r",\quad ".join(filter(None, constraints))


def boundary_lines(parts: Mapping[str, Part]) -> list[str]:
    """The condition of each part, which replaces the problem's own there."""
    lines = []
    for name, part in parts.items():
        left = total(
            (r"\partial_A y", True), (r"\kappa y", part.transfer), ("n(y)", part.nonlinearity)
        )
        law = f"{left} = {total(('q', part.flux and used(part.flux)))}"
        if part.value is not None:
            law = f"y = {total(('g', used(part.value)))}"
        elif part.lower or part.upper:
            bounds = between(part.lower, "y", part.upper, (r"\varphi", r"\psi"))
            law = rf"{bounds},\ \mathrm{{and\ off\ contact}}\ {law}"
        # Only letters and digits are safe in a formula.
        label = r"\ ".join(re.findall("[A-Za-z0-9]+", name)) or "?"
        lines.append(rf"\mathrm{{on\ {label}:}}\quad {law}")
    return lines
