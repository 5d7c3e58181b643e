"""Gathering every comparison, and writing them down."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from ssncompare import reproduce
from ssncompare.errors import SolveError
from ssncompare.report.markup import Table, number
from ssncompare.report.pages import render
from ssncompare.report.pictures import draw
from ssncompare.report.style import house_style, save
from ssncompare.reproduce.comparison import Comparison
from ssncompare.space.panels import Panel
from ssncompare.study.store.files import csv_text, write_atomically
from ssncompare.study.store.ledger import overwriting


@dataclass
class Reproduction:
    quick: bool
    comparisons: list[Comparison] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)

    @classmethod
    def compute(cls, quick: bool, announce: Callable[[str], None]) -> "Reproduction":
        found = cls(quick)
        for _, name, _ in pkgutil.iter_modules(reproduce.__path__):
            module = import_module(f"{reproduce.__name__}.{name}")
            if not hasattr(module, "comparisons"):
                continue
            announce(name.replace("_", " "))
            try:
                for item in module.comparisons(quick):
                    if isinstance(item, Comparison):
                        found.comparisons.append(item)
                    else:
                        found.panels.append(item)
            except SolveError as error:
                found.comparisons.append(Comparison(name, "a solve", np.nan, np.nan, 0, str(error)))
        return found

    @property
    def ok(self) -> bool:
        return all(item.ok or item.known_mismatch for item in self.comparisons)

    @property
    def tally(self) -> str:
        matched = sum(item.ok for item in self.comparisons)
        known = sum(item.known_mismatch for item in self.comparisons)
        others = len(self.comparisons) - matched - known
        return (
            f"{matched} of {len(self.comparisons)} numbers match. "
            f"Known, explained mismatches: {known}. Other mismatches: {others}."
        )

    def tables(self) -> list[Table]:
        header = ["quantity", "published", "computed", "tolerance", "match", "note"]
        return [
            Table(
                source, header, [_row(c) for c in self.comparisons if c.source == source], {0, 4, 5}
            )
            for source in dict.fromkeys(item.source for item in self.comparisons)
        ]

    def write(self, folder: Path) -> None:
        names = ("source", "quantity", "published", "computed", "tolerance", "ok", "note")
        frame = pd.DataFrame({name: getattr(c, name) for name in names} for c in self.comparisons)
        write_atomically(folder / "reproduction.csv", csv_text(frame))
        with house_style():
            figures = [
                save(draw(panel), overwriting(folder), f"reproduction-{index}", panel.title)
                for index, panel in enumerate(self.panels, 1)
            ]
        values = {"tally": self.tally, "tables": self.tables(), "figures": figures}
        page = render("reproduction.md", quick=self.quick, **values)
        write_atomically(folder / "reproduction.md", page)


def _row(item: Comparison) -> list[str]:
    match = "yes" if item.ok else "known mismatch" if item.known_mismatch else "NO"
    numbers = number(item.published, ".7g"), number(item.computed, ".7g")
    return [item.quantity, *numbers, number(item.tolerance, ".2g"), match, item.note]
