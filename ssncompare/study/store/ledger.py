"""Which of a folder's tables and figures are ours to replace."""

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ssncompare.study.store.files import Held, beside, write_atomically

Writer = Callable[[str, str | bytes], str]
"""Takes a path within a folder and the content, and returns the path that it has used."""

_NAME = ".written.json"
_SIGNATURES = {
    "tables/*.tex": rb"\A% .*\r?\n% Needs \\usepackage\{booktabs\}\.\r?\n",
    "junit.xml": rb'<testsuite name="ssncompare"',
    "check.md": rb"\A\s*## ssncompare check",
}


class Ledger:
    """The digest of each file as we wrote it. Any other file is the user's, or edited."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.digests = dict(json.loads((folder / _NAME).read_bytes()))
        except (OSError, ValueError, TypeError):
            self.digests = {self._name(path): _digest(path) for path in _recognised(folder)}

    def write(self, name: str, content: str | bytes) -> str:
        """Write the file, or if that is not ours, one beside it. Returns the name that it got."""
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        while True:
            if not path.exists() or self.digests.get(self._name(path)) == _digest(path):
                with suppress(Held):
                    write_atomically(path, content)
                    break
            path = beside(path)
        self.digests[written := self._name(path)] = _digest(path)
        if written != name:
            warnings.warn(
                f"{self.folder / name} is not as ssncompare wrote it, or is in use, so it stays; "
                f"the new one is {path.name}",
                stacklevel=1,
            )
        return written

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def overwriting(folder: Path) -> Writer:
    """For files whose names nobody else would choose."""

    def write(name: str, content: str | bytes) -> str:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content)
        return name

    return write


@contextmanager
def ledger_of(folder: Path) -> Iterator[Ledger]:
    ledger = Ledger(folder)
    try:
        yield ledger
    finally:
        write_atomically(folder / _NAME, json.dumps(ledger.digests, indent=0, sort_keys=True))


def _recognised(folder: Path) -> Iterator[Path]:
    """Format 1 has no ledger. Its report names its figures, and the rest show what they are."""
    for pattern, signature in _SIGNATURES.items():
        files = (path for path in folder.glob(pattern) if path.is_file())
        yield from (path for path in files if re.search(signature, path.read_bytes()))
    if (folder / "manifest.json").is_file() and (report := folder / "report.md").is_file():
        for stem in re.findall(rb"\]\((figures/[\w.-]+)\.png\)", report.read_bytes()):
            yield from (folder / f"{stem.decode()}.{ending}" for ending in ("png", "pdf"))


def _digest(path: Path) -> str:
    """Whatever the line ends, which version control may change."""
    try:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
    except OSError:
        return ""
