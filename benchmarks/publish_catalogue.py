"""Write a results folder's overview and counts to reports/, with the README's figures.

Usage: python benchmarks/publish_catalogue.py RESULTS REPORTS
"""

import shutil
import sys
from pathlib import Path

from ssncompare.report import findings
from ssncompare.report.headline import headline
from ssncompare.report.markup import markdown
from ssncompare.report.pages import markdown_table
from ssncompare.study.store.folder import read_tables

FIGURES = ("torsion-counts.png", "torsion-solution-1.png")
ORIGIN = """\
`make catalogue` makes this page. It also writes `results/catalogue/report.html`, which has the
figures, the evidence for each verdict and all runs.
[The manual](../docs/verdicts.md) has the rules."""


def main(results: Path, reports: Path) -> None:
    tables = read_tables(results)
    overview, faults = findings.overview(tables), findings.fault_table(tables)
    parts = ["# The catalogue", f"**{markdown(' '.join(headline(tables)))}**", ORIGIN]
    parts += [markdown_table(table) for table in (overview, faults) if table.rows]
    titles = {entry["name"]: entry["title"] for entry in tables.manifest["models"]}
    for name, runs in tables.runs.groupby("model", sort=False):
        counts = findings.counts_table(runs, tables.summary[tables.summary["model"] == name], name)
        parts += [f"## {markdown(f'{name}: {titles[name]}')}", markdown_table(counts)]
    environment = tables.manifest["environment"]
    parts += ["## Environment", markdown("; ".join(map(" ".join, environment.items())))]
    text = "\n\n".join(part.strip() for part in parts) + "\n"
    (reports / "figures").mkdir(parents=True, exist_ok=True)
    (reports / "report.md").write_text(text, encoding="utf-8")
    for name in FIGURES:
        shutil.copy(results / "figures" / name, reports / "figures")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
