"""Pieces of LaTeX, for statements that show only the terms that a model uses."""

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
