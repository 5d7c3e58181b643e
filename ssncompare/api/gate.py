"""The gate on iteration counts, for the command line and for pytest."""

from collections.abc import Collection
from pathlib import Path

from ssncompare.api.study import Study
from ssncompare.errors import InputError
from ssncompare.report.check_report import check_junit, check_markdown, check_text
from ssncompare.study.conclude.gate import IPOPT_SLACK, NEWTON_SLACK, Slack, compare, up_to_date
from ssncompare.study.store.baseline import read_baseline, update_baseline
from ssncompare.study.store.files import write_atomically
from ssncompare.study.store.folder import make_folder
from ssncompare.study.store.ledger import ledger_of


class Gate:
    """Reads the baseline at once, so that a fault in it shows before the runs."""

    def __init__(
        self,
        path: Path,
        newton_slack: str | int | None,
        ipopt_slack: str | int | None,
        *,
        update: bool,
        prune: bool = False,
    ) -> None:
        if prune and not update:
            raise InputError("prune: it applies only together with update")
        self.path, self.update, self.prune = path, update, prune
        self.newton = Slack.parse(NEWTON_SLACK if newton_slack is None else newton_slack)
        self.ipopt = Slack.parse(IPOPT_SLACK if ipopt_slack is None else ipopt_slack)
        fresh = update and not (path.exists() and path.stat().st_size)
        self.baseline = [] if fresh else read_baseline(path)

    def apply(
        self,
        study: Study,
        complete: Collection[str] = (),
        markdown: Path | None = None,
        junit: Path | None = None,
        out: Path | None = None,
    ) -> tuple[bool, str]:
        """Whether the study passes, and an account. `complete` is as in `not_run`."""
        if self.update and not study.ok:
            return False, f"{study}\nThe baseline was not updated, since it must hold good runs."
        baseline = up_to_date(self.baseline, study._tables)
        if self.update:
            if self.prune:
                baseline = [row for row in baseline if row.model in set(study.runs["model"])]
            make_folder(self.path.parent)
            update_baseline(self.path, baseline, study._tables, complete)
            return True, f"{study}\nWrote {self.path}"
        findings = compare(study._tables, baseline, self.newton, self.ipopt, complete)
        reports = ("check.md", markdown, check_markdown), ("junit.xml", junit, check_junit)
        for name, path, render in reports:
            if path:
                make_folder(path.parent)
                write_atomically(path, render(findings))
            elif out:
                with ledger_of(out) as ledger:
                    ledger.write(name, render(findings))
        return not any(finding.fails for finding in findings), check_text(findings)


def assert_baseline(
    study: Study,
    baseline: str | Path,
    *,
    newton_slack: str | int = NEWTON_SLACK,
    ipopt_slack: str | int = IPOPT_SLACK,
    update: bool = False,
    prune: bool = False,
) -> None:
    """The check of `ssncompare check`, as an assertion for pytest.

    Only the runs of the study are compared. With `update`, they are written instead, provided
    that they all converged and agree; `prune` then drops the rows of all other models.
    """
    __tracebackhide__ = True
    if not update and not Path(baseline).exists():
        raise AssertionError(f"{baseline}: there is no baseline here; write one with update=True")
    gate = Gate(Path(baseline), newton_slack, ipopt_slack, update=update, prune=prune)
    passed, account = gate.apply(study)
    if not passed:
        raise AssertionError(account)
