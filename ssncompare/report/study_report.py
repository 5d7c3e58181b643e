"""A study's report: one self-contained page, the same in Markdown, and LaTeX tables."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ssncompare.errors import InputError, optional_picture
from ssncompare.problems.base import RESIDUAL_LIMIT
from ssncompare.report import evidence, findings
from ssncompare.report.charts import Styles, charts
from ssncompare.report.headline import headline
from ssncompare.report.markup import Table, slug
from ssncompare.report.pages import render
from ssncompare.report.pictures import draw
from ssncompare.report.profile import performance_profile
from ssncompare.report.sentences import about_solver
from ssncompare.report.style import SavedFigure, house_style, save, solver_styles, typeset
from ssncompare.result import Status
from ssncompare.study.conclude.agreement import FIELD_LIMIT, OBJECTIVE_LIMIT
from ssncompare.study.conclude.stages import Stages
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.store.files import latest, write_or_divert
from ssncompare.study.store.ledger import Writer, ledger_of


@dataclass
class CaseSection:
    """One model at one value of its swept parameters."""

    label: str
    anchor: str
    sentences: dict[str, str]
    methods: dict[str, str]
    evidence: dict[str, Table]
    """By the end of their files' names."""
    runs: Table
    definition: list[str]
    inputs: list[str]
    figures: list[SavedFigure] = field(default_factory=list)


@dataclass
class ModelSection:
    name: str
    anchor: str
    title: str
    problem: str
    statement: dict[str, str]
    """Each line of LaTeX, and the address of its image."""
    counts: Table
    cases: list[CaseSection]


def write_report(tables: Tables, folder: Path, illustrated: Collection[str] | None = None) -> Path:
    """Write all formats and return the page's path. `illustrated` limits figures to some models."""
    if tables.runs.empty:
        raise InputError(f"{folder}: runs.csv has no rows to report")
    with ledger_of(folder) as ledger:
        pages = _pages(tables, ledger.write, illustrated)
    for name, page in pages.items():
        write_or_divert(folder / name, page)
    return latest(folder / "report.html")


def _pages(tables: Tables, write: Writer, illustrated: Collection[str] | None) -> dict[str, str]:
    """Writes the figures and LaTeX tables on the way."""
    styles = solver_styles(tables.runs["solver"])
    with house_style():
        models = [
            _model_section(tables, name, styles, write if name in (illustrated or [name]) else None)
            for name in tables.runs["model"].unique()
        ]
        profiles = []
        with optional_picture("the performance profile"):
            if profile := performance_profile(tables.runs, styles):
                profiles.append(save(profile[1], write, "performance-profile", profile[0]))
    overview = findings.overview(tables)
    overview.links = [case.anchor for model in models for case in model.cases]
    values = {
        "headline": headline(tables),
        "overview": overview,
        "faults": findings.fault_table(tables),
        "profiles": profiles,
        "models": models,
        "environment": tables.manifest["environment"],
        "ipopt_options": tables.manifest["ipopt_options"],
        "engines": sorted(set(tables.runs.loc[tables.runs["side"] == "ipopt", "engine"]) - {""}),
        "limits": {"residual": RESIDUAL_LIMIT, "field": FIELD_LIMIT, "objective": OBJECTIVE_LIMIT},
    }
    latex = {"overview": overview} | {f"{model.anchor}-counts": model.counts for model in models}
    for case in (case for model in models for case in model.cases):
        of_case = case.evidence | {"runs": case.runs}
        latex |= {f"{case.anchor}-{ending}": table for ending, table in of_case.items()}
    for name, table in latex.items():
        write(f"tables/{name}.tex", render("table.tex", table=table))
    return {name: render(name, **values) for name in ("report.md", "report.html")}


def _model_section(tables: Tables, name: str, styles: Styles, write: Writer | None) -> ModelSection:
    runs, summary = (frame[frame["model"] == name] for frame in (tables.runs, tables.summary))
    entries = {e["label"]: e for e in tables.manifest["models"] if e["name"] == name}
    cases = [
        _case_section(tables, entries[label], styles, write)
        for label in runs["parameters"].unique()
    ]
    # A term that any value of a swept parameter uses belongs to the model.
    entry = max((entries[case.label] for case in cases), key=lambda e: len("".join(e["statement"])))
    statement = {line: typeset(line) for line in entry["statement"]}
    counts = findings.counts_table(runs, summary, name)
    return ModelSection(
        name, slug(name), entry["title"], entry["problem"], statement, counts, cases
    )


def _case_section(
    tables: Tables, entry: dict[str, Any], styles: Styles, write: Writer | None
) -> CaseSection:
    def of_case(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[(frame["model"] == entry["name"]) & (frame["parameters"] == entry["label"])]

    runs, summary = of_case(tables.runs), of_case(tables.summary)
    name = findings.case_name(entry["name"], entry["label"])
    history, solved = of_case(tables.iterations), runs[runs["status"] == Status.CONVERGED]
    newton = history.merge(solved.loc[solved["side"] == "newton", ["solver", "n"]])
    shown = {
        "work": evidence.work_table(solved, name),
        "ratios": evidence.ratio_table(newton, name),
    }
    sentences = {}
    for series in summary.itertuples():
        stages = Stages.of(newton[newton["solver"] == series.solver])
        if stages and len(stages.shared):
            shown[f"stages-{slug(series.solver)}"] = evidence.stage_table(
                stages, series.solver, name
            )
        growth = evidence.growth_sentence(stages) if stages else ""
        own = runs[runs["solver"] == series.solver]
        steps = history[history["solver"] == series.solver]
        sentences[series.solver] = about_solver(series, own, steps, growth)
    section = CaseSection(
        entry["label"],
        slug(name),
        sentences,
        entry.get("methods", {}),
        {ending: table for ending, table in shown.items() if table.rows},
        findings.runs_table(runs, name),
        list(_dotted(entry["model"])),
        entry.get("inputs", []),
    )
    if write is None:
        return section
    with optional_picture(name):
        for kind, caption, figure in charts(runs, history, summary, styles):
            section.figures.append(save(figure, write, f"{section.anchor}-{kind}", caption))
    for index, picture in enumerate(tables.pictures[entry["name"], entry["label"]], 1):
        stem = f"{section.anchor}-{picture.kind}-{index}"
        with optional_picture(f"{name}, {picture.panel.title}"):
            section.figures.append(save(draw(picture.panel), write, stem, picture.caption))
    return section


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """A model as lines of TOML with dotted keys."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False, default=repr)}"
