"""Studies whose records are made up, so that the gate can be tested without solving."""

import subprocess

import ssncompare
from ssncompare.api.gate import Gate
from ssncompare.study.plan.runs import plan_cases
from ssncompare.study.record import Record
from ssncompare.study.store.results import Results, describe_case


def build(n, load=1.0, gap=0.05):
    return n


def made(steps, model=None, *, name="bed", solver="ssn", sweep=None, own=(), **columns):
    """`steps` has a count for each size, and `columns` replace those of every row."""
    sides = {"solvers": {"ssn": print}, "nlps": {"ipopt": print}}
    model = (
        model if isinstance(model, str) else ssncompare.Model(model or build, name=name, **sides)
    )
    cases = plan_cases([model], sizes=list(steps), solvers=[solver], sweep=sweep)
    results = Results(map(describe_case, cases))
    side = "ipopt" if solver == "ipopt" else "newton"
    for case in cases:
        for n, count in steps.items():
            row = {"model": case.name, "parameters": case.label, "solver": solver, "n": n}
            row |= {"side": side, "h": 1 / n, "status": "converged", "iterations": count}
            row |= {"objective": -1 + 1 / n, "objective_scale": 1.0, "norm": 2.0, "engine": "user"}
            row |= {"regularised": False, **case.parameters, **columns}
            results.add(Record(row, own_counts=list(own)))
    return ssncompare.Study(results)


def check(study, path, **options):
    return Gate(path, None, None, update=False).apply(study, **options)


def update(study, path, **options):
    passed, account = Gate(path, None, None, update=True).apply(study, **options)
    assert passed
    return account


class Repository:
    def __init__(self, folder):
        self.folder, self.baseline = folder, folder / "baseline.csv"
        self.git("init", "--initial-branch=main")

    def git(self, *arguments, expect=0):
        settings = "user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"
        words = ["git", *(word for setting in settings for word in ("-c", setting)), *arguments]
        done = subprocess.run(words, cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == expect, done.stdout + done.stderr
        return done.stdout.strip()

    def commit(self, subject, *studies):
        for study in studies:
            update(study, self.baseline)
        self.git("add", "--all")
        self.git("commit", "--message", subject)
        return self.git("rev-parse", "--short", "HEAD")
