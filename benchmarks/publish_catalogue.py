"""Copy a results folder's report to reports/, as Markdown with the figures of a few models.

Usage: python benchmarks/publish_catalogue.py RESULTS REPORTS
"""

import shutil
import sys
import tempfile
from pathlib import Path

from ssncompare.report.study_report import write_report
from ssncompare.study.store.folder import read_tables

ILLUSTRATED = ("sparse-control", "torsion")


def main(results: Path, reports: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        write_report(read_tables(results), scratch := Path(name), ILLUSTRATED)
        (reports / "figures").mkdir(parents=True, exist_ok=True)
        for path in (scratch / "report.md", *scratch.glob("figures/*.png")):
            shutil.copy(path, reports / path.relative_to(scratch))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
