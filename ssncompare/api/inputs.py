"""Showing what a model has read from its files."""

from collections.abc import Iterator
from pathlib import Path

from ssncompare.errors import located
from ssncompare.report.markup import one_line, slug
from ssncompare.report.pictures import draw
from ssncompare.report.style import house_style, png_bytes
from ssncompare.study.plan.runs import plan_cases
from ssncompare.study.store.folder import make_folder
from ssncompare.study.store.ledger import ledger_of


def show_inputs(model: str, folder: Path) -> Iterator[str]:
    """The lines come first, so that they can explain a fault that a picture then meets."""
    for case in plan_cases([model], own_sweeps=False):
        with located(case.origin):
            if not (case.inputs and (lines := list(case.inputs.lines()))):
                yield f"{one_line(case.name)} names no data or mesh file."
                continue
            yield from map(one_line, lines)
            make_folder(folder)
            with house_style(), ledger_of(folder) as ledger:
                for key, panel in case.inputs.pictures():
                    name = f"{slug(case.name)}-{slug(key)}.png"
                    yield f"Wrote {folder / ledger.write(name, png_bytes(draw(panel)))}"
