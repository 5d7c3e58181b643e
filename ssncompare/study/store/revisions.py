"""The versions of a baseline that git holds."""

import subprocess
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from ssncompare.errors import InputError
from ssncompare.study.conclude.baseline_rows import BaselineRow
from ssncompare.study.store.baseline import read_content


@dataclass(frozen=True)
class Commit:
    name: str
    parents: Sequence[str] = ()
    date: str = ""
    subject: str = ""
    file: str = ""
    """The baseline's path from the top of the repository, as this commit has it."""


def _git(folder: Path, *arguments: str) -> bytes:
    try:
        done = subprocess.run(
            ["git", *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
    except OSError as error:
        raise InputError(f"git cannot be started in {folder}: {error.strerror}") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise InputError(f"git says: {said.removeprefix('fatal: ')}")
    return done.stdout


def read_revision(revision: str, path: Path) -> list[BaselineRow]:
    """The baseline at this path, as a revision has it."""
    name, path = f"{revision}:{path}", path.resolve()
    folder = next(parent for parent in path.parents if parent.is_dir())
    place = f"{revision}:./{path.relative_to(folder).as_posix()}"
    return read_content(
        _git(folder, "cat-file", "blob", "--end-of-options", place), name, path.suffix
    )


@dataclass
class Revisions:
    """The commits of one baseline. Each version is read once."""

    path: Path
    _read: dict[tuple[str, str], list[BaselineRow] | None] = field(default_factory=dict)

    def main_line(self) -> list[Commit]:
        """The commits of the current branch itself that changed the file, from the oldest."""
        if self._git("rev-parse", "--is-shallow-repository").strip() == b"true":
            warnings.warn(
                "this clone is shallow, so the history is cut short; run git fetch --unshallow",
                stacklevel=1,
            )
        return self._log(
            "--first-parent", "-m", "--follow", "--", f":(literal){self.path.resolve().name}"
        )

    def merged_by(self, merge: Commit) -> list[Commit]:
        """The commits that changed the file on the branches of a merge, from the oldest."""
        if len(merge.parents) < 2:
            return []
        branches = *merge.parents[1:], f"^{merge.parents[0]}"
        return self._log(
            "--topo-order", "--no-merges", *branches, "--", f":(top,literal){merge.file}"
        )

    def rows(self, commit: str, file: str) -> list[BaselineRow] | None:
        """None if the commit lacks the file. If it cannot be read, there is a warning too."""
        if (commit, file) not in self._read:
            self._read[commit, file] = None
            try:
                content = self._git("cat-file", "blob", f"{commit}:{file}")
            except InputError:
                return None
            try:
                self._read[commit, file] = read_content(content, file, Path(file).suffix)
            except InputError as error:
                warnings.warn(f"the commit {commit} is left out: {error}", stacklevel=1)
        return self._read[commit, file]

    def _git(self, *arguments: str) -> bytes:
        return _git(self.path.resolve().parent, *arguments)

    def _log(self, *arguments: str) -> list[Commit]:
        layout = "--format=%h%n%p%n%as%n%s", "--name-only", "-z", "--encoding=UTF-8"
        log = self._git("log", "--no-show-signature", "--no-relative", *layout, *arguments)
        # Each commit's four lines are followed by the name of the file.
        items = [item for item in log.decode(errors="replace").split("\0") if item]
        commits = []
        for head, file in pairwise(items):
            if not head.startswith("\n") and file.startswith("\n"):
                name, parents, date, subject = head.split("\n", 3)
                commits.append(Commit(name, parents.split(), date, subject, file[1:]))
        return commits[::-1]
