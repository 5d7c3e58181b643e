"""A results folder: its lock, its manifest, a record for each run, and the three tables."""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from ssncompare.errors import InputError
from ssncompare.study.conclude.summary import summary_table
from ssncompare.study.conclude.tables import (
    Tables,
    iterations_table,
    runs_table,
    typed_iterations,
)
from ssncompare.study.plan.fingerprint import digest
from ssncompare.study.record import Record
from ssncompare.study.store.files import csv_text, read_csv, write_atomically
from ssncompare.study.store.results import FORMAT, Results, swept_names

_OUR_FILES = ("runs.csv", "iterations.csv", "summary.csv", "report.html", "report.md")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot use this as a folder: {error.strerror}") from None


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other sweeps out of a folder. The system frees the lock if its holder dies."""
    make_folder(path)
    lock = filelock.FileLock(path / ".lock", blocking=False, is_singleton=True)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{path}: another sweep is using this folder; wait for it, or choose another"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot write here: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


class Folder:
    """The results in a folder, kept on disk as they change. Hold `locked(path)` while using it."""

    def __init__(self, path: Path) -> None:
        self.path, self.results = path, Results()
        if (path / "manifest.json").exists():
            self.results = _read_results(path, _read_manifest(path))
        elif foreign := [name for name in _OUR_FILES if (path / name).exists()]:
            raise InputError(
                f"{path}: it holds {foreign[0]} but no manifest.json, so that file would be "
                "overwritten; move it, or choose another folder"
            )

    def begin(self, entries: Sequence[dict[str, Any]], current: dict[Any, str]) -> Path | None:
        """Make room for some cases, given the fingerprint of each (name, label, solver) in them.

        Rows from other data, options or code move to a folder of their own, which is returned.
        """
        results = self.results
        changed = {
            key
            for entry in entries
            if (key := (entry["name"], entry["label"])) in results.entries
            and results.entries[key]["fingerprint"] != entry["fingerprint"]
        }
        stale = [
            record
            for key, record in results.records.items()
            if key[:2] in changed or current.get(key[:3], record.fingerprint) != record.fingerprint
        ]
        archive = self._set_aside(stale) if stale else None
        for entry in entries:
            results.describe(entry)
        self._write_manifest(results.manifest())
        for name in ("iterations.csv", "summary.csv", "report.html", "report.md"):
            (self.path / name).unlink(missing_ok=True)
        self._write_runs()
        return archive

    def add(self, record: Record) -> None:
        self._write_record(record)
        self._write_runs()

    def add_all(self, records: Sequence[Record]) -> None:
        for record in records:
            self._write_record(record)

    def finish(self) -> Tables:
        tables = self.results.tables()
        write_tables(self.path, tables)
        return tables

    def _set_aside(self, stale: Sequence[Record]) -> Path:
        paths = (self.path / "superseded" / str(number) for number in count(1))
        make_folder(target := next(path for path in paths if not path.exists()))
        archive = Folder(target)
        for record in stale:
            archive.results.describe(self.results.entries[record.key[:2]])
        models = list(archive.results.entries.values())
        archive._write_manifest(_read_manifest(self.path) | {"models": models})
        archive.add_all(stale)
        archive.finish()
        for record in stale:
            _record_path(self.path, record).unlink(missing_ok=True)
            self.results.remove(record)
        return target

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps(manifest, indent=1, default=repr)
        write_atomically(self.path / "manifest.json", text + "\n")

    def _write_record(self, record: Record) -> None:
        (self.path / "records").mkdir(exist_ok=True)
        write_atomically(_record_path(self.path, record), record.to_bytes())
        self.results.add(record)

    def _write_runs(self) -> None:
        write_atomically(self.path / "runs.csv", csv_text(self.results.interim_runs()))


def write_tables(path: Path, tables: Tables) -> None:
    for name in ("runs", "iterations", "summary"):
        write_atomically(path / f"{name}.csv", csv_text(getattr(tables, name)))


def read_tables(path: Path) -> Tables:
    """The tables of a folder, be its sweep finished or not."""
    manifest = _read_manifest(path)
    results, swept = _read_results(path, manifest), swept_names(manifest["models"])
    try:
        stored = read_csv(path / "runs.csv")
        if missing := sorted({"model", "solver", "n", "status"}.difference(stored.columns)):
            raise ValueError(f"runs.csv has no column '{missing[0]}'")
        runs = runs_table(stored.to_dict("records"), swept)
        if (path / "iterations.csv").exists():
            iterations = typed_iterations(read_csv(path / "iterations.csv"), swept)
        else:
            iterations = iterations_table(results.records.values(), swept)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: its tables cannot be read: {error}") from None
    return Tables(
        runs, iterations, summary_table(runs, iterations, swept), manifest, results.pictures()
    )


def _read_manifest(path: Path) -> dict[str, Any]:
    file = path / "manifest.json"
    if not file.is_file():
        raise InputError(f"{path}: this is not a results folder, for it has no manifest.json")
    try:
        manifest = json.loads(file.read_bytes())
        if manifest["format"] == FORMAT:
            Results(manifest["models"])
            return manifest
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{file}: it is damaged, or not ssncompare's") from None
    raise InputError(
        f"{file}: it has format {manifest['format']}, and this version reads format {FORMAT}; "
        "upgrade ssncompare"
    )


def _read_results(path: Path, manifest: dict[str, Any]) -> Results:
    results = Results(manifest["models"])
    for file in sorted(path.glob("records/*.npz")):
        # A damaged record only costs its run.
        with (
            suppress(zipfile.BadZipFile, ValueError, KeyError, EOFError),
            file.open("rb") as stream,
        ):
            record = Record.read(stream)
            if record.row["solver"] in results.entries[record.key[:2]]["solvers"]:
                results.add(record)
    return results


def _record_path(path: Path, record: Record) -> Path:
    return path / "records" / f"{digest(record.key)}.npz"
