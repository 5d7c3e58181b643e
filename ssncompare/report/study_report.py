"""A study's report: one self-contained page, the same in Markdown, and LaTeX tables."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ssncompare.errors import InputError, optional_picture
from ssncompare.problems.base import RESIDUAL_LIMIT
from ssncompare.report import evidence, findings, paper
from ssncompare.report.charts import Styles, charts, sweep_chart
from ssncompare.report.headline import headline
from ssncompare.report.markup import Table, slug
from ssncompare.report.pages import render
from ssncompare.report.pictures import draw
from ssncompare.report.profile import performance_profile
from ssncompare.report.sentences import about_solver, about_sweep
from ssncompare.report.style import SavedFigure, house_style, save, solver_styles, typeset
from ssncompare.report.tex import latex_table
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
    evidence: dict[str, Table]
    """By the end of their files' names."""
    runs: Table
    definition: list[str]
    figures: dict[str, SavedFigure]
    """Likewise."""


@dataclass
class ModelSection:
    """With several cases, the sentences, tables and figures are those across the sweep."""

    name: str
    anchor: str
    title: str
    problem: str
    statement: dict[str, str]
    """Each line of LaTeX, and the address of its image."""
    inputs: list[str]
    methods: dict[str, str]
    counts: Table
    sentences: dict[str, str]
    errors: Table | None
    figures: list[SavedFigure]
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
            _model_section(tables.of(name), styles, write, name in (illustrated or [name]))
            for name in tables.runs["model"].unique()
        ]
        profiles = []
        with optional_picture("the performance profile"):
            if profile := performance_profile(tables.runs, styles):
                profiles.append(save(profile[1], write, "performance-profile", profile[0]))
    overview = findings.overview(tables)
    cases = zip(tables.summary["model"], tables.summary["parameters"], strict=True)
    overview.links = [slug(name) for name, _ in dict.fromkeys(cases)]
    write("tables/overview.tex", latex_table(overview))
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
    return {name: render(name, **values) for name in ("report.md", "report.html")}


def _model_section(model: Tables, styles: Styles, write: Writer, illustrated: bool) -> ModelSection:
    name, labels = model.runs["model"].iloc[0], model.runs["parameters"].unique()
    known = {e["label"]: e for e in model.manifest["models"] if e["name"] == name}
    entries, anchor = [known[label] for label in labels], slug(name)
    cases = [
        _case_section(model.of(name, entry["label"]), entry, styles, write, illustrated)
        for entry in entries
    ]
    counts, errors = findings.counts_table(model.runs, model.summary, name), None
    write(f"tables/{anchor}-counts.tex", latex_table(paper.counts_over_h(model, name)))
    agreement = paper.agreement_table(counts, model, name)
    write(f"tables/{anchor}-agreement.tex", latex_table(agreement))
    measured = paper.one_solvers_errors(model)
    if len(cases) == 1:
        sentences, figures = cases[0].sentences, list(cases[0].figures.values())
        errors = paper.error_table(measured, name) if len(measured) else None
    else:
        sentences = {
            solver: about_sweep(summary, model.runs[model.runs["solver"] == solver])
            for solver, summary in model.summary.groupby("solver", sort=False)
        }
        figures = _sweep_figures(model, cases, styles, write) if illustrated else []
        if len(measured):
            errors = paper.sweep_error_table(measured, model, name)
            printed = paper.sweep_error_table(paper.without_nodal(measured), model, name)
            write(f"tables/{anchor}-sweep-errors.tex", latex_table(printed))
    # A term that any value of a swept parameter uses belongs to the model.
    fullest = max(entries, key=lambda entry: len("".join(entry["statement"])))
    return ModelSection(
        name=name,
        anchor=anchor,
        title=fullest["title"],
        problem=fullest["problem"],
        statement={line: typeset(line) for line in fullest["statement"]},
        inputs=list(dict.fromkeys(line for entry in entries for line in entry.get("inputs", []))),
        methods=_methods(entries),
        counts=counts,
        sentences=sentences,
        errors=errors,
        figures=figures,
        cases=cases,
    )


def _methods(entries: list[dict[str, Any]]) -> dict[str, str]:
    """A solver's method can depend on the value of a swept parameter."""
    used: dict[str, dict[str, None]] = {}
    for entry in entries:
        for solver, method in entry.get("methods", {}).items():
            used.setdefault(solver, {})[method] = None
    return {solver: ", or ".join(methods) for solver, methods in used.items()}


def _sweep_figures(
    model: Tables, cases: list[CaseSection], styles: Styles, write: Writer
) -> list[SavedFigure]:
    """The counts across the sweep, the last case's solution, and wherever the sides differ."""
    name, figures = model.runs["model"].iloc[0], []
    with optional_picture(f"{name}, the sweep"):
        if found := sweep_chart(model, styles):
            figures.append(save(found[1], write, f"{slug(name)}-sweep", found[0]))
    for case in cases:
        kinds = ("difference", "solution") if case is cases[-1] else ("difference",)
        figures += [
            replace(figure, caption=f"{case.label or 'Unswept'}: {figure.caption}")
            for ending, figure in case.figures.items()
            if ending.startswith(kinds)
        ]
    return figures


def _case_section(
    case: Tables, entry: dict[str, Any], styles: Styles, write: Writer, illustrated: bool
) -> CaseSection:
    runs, history = case.runs, case.iterations
    anchor = slug(name := findings.case_name(entry["name"], entry["label"]))
    solved = runs[runs["status"] == Status.CONVERGED]
    newton = history.merge(solved.loc[solved["side"] == "newton", ["solver", "n"]])
    shown = {
        "work": evidence.work_table(solved, name, case.scalars),
        "ratios": evidence.ratio_table(newton, name),
    }
    sentences = {}
    for series in case.summary.itertuples():
        solver = series.solver
        stages = Stages.of(newton[newton["solver"] == solver])
        if stages and len(stages.shared):
            shown[f"stages-{slug(solver)}"] = evidence.stage_table(stages, solver, name)
        growth = evidence.growth_sentence(stages) if stages else ""
        own, steps = runs[runs["solver"] == solver], history[history["solver"] == solver]
        sentences[solver] = about_solver(series, own, steps, growth)
    shown = {ending: table for ending, table in shown.items() if table.rows}
    printed = shown | {"runs": findings.runs_table(runs, name)}
    if len(errors := paper.one_solvers_errors(case)):
        printed["errors"] = paper.error_table(paper.without_nodal(errors), name)
    for ending, table in printed.items():
        write(f"tables/{anchor}-{ending}.tex", latex_table(table))
    figures = _case_figures(case, entry, styles, write) if illustrated else {}
    definition = list(_dotted(entry["model"]))
    return CaseSection(
        entry["label"], anchor, sentences, shown, printed["runs"], definition, figures
    )


def _case_figures(
    case: Tables, entry: dict[str, Any], styles: Styles, write: Writer
) -> dict[str, SavedFigure]:
    """The picture of a difference between the sides comes first, as every failure does."""
    name, figures = findings.case_name(entry["name"], entry["label"]), {}
    with optional_picture(name):
        for kind, caption, figure in charts(case, styles):
            figures[kind] = save(figure, write, f"{slug(name)}-{kind}", caption)
    for index, picture in enumerate(case.pictures[entry["name"], entry["label"]], 1):
        ending = f"{picture.kind}-{index}"
        with optional_picture(f"{name}, {picture.panel.title}"):
            saved = save(draw(picture.panel), write, f"{slug(name)}-{ending}", picture.caption)
            figures[ending] = saved
    return dict(sorted(figures.items(), key=lambda item: not item[0].startswith("difference")))


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """A model as lines of TOML with dotted keys."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False, default=repr)}"
