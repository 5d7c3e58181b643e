"""The folder of a `Command`, on its way to a cluster's worker."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

MOST_BYTES = 100_000_000
MOST_FILES = 10_000


@dataclass(frozen=True)
class PackedFolder:
    path: str
    """Where it lies on the machine that has started the sweep."""
    files: dict[str, tuple[bytes, int]]
    """The content and the permissions of each file, by its path within the folder."""

    @classmethod
    def of(cls, path: str) -> "PackedFolder":
        """A folder that is too large is left empty, and the workers must then have it."""
        files, size = dict[str, tuple[bytes, int]](), 0
        for file in _files(Path(path)):
            size += file.stat().st_size
            if size > MOST_BYTES or len(files) >= MOST_FILES:
                warnings.warn(
                    f"{path}: this folder of a Command has more than {MOST_BYTES // 10**6} MB or "
                    f"{MOST_FILES} files, so it is not sent to the workers. They must have it "
                    "under the same path; or move the model and its program to a smaller folder",
                    stacklevel=1,
                )
                return cls(path, {})
            files[file.relative_to(path).as_posix()] = file.read_bytes(), file.stat().st_mode
        return cls(path, files)

    def place(self, copy: Path) -> Path:
        """The folder itself if this machine has the same files there, and else a new copy."""
        if all(_holds(Path(self.path, name), content) for name, (content, _) in self.files.items()):
            return Path(self.path)
        for name, (content, mode) in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
            (copy / name).chmod(mode & 0o777)
        return copy


def _holds(file: Path, content: bytes) -> bool:
    try:
        return file.read_bytes() == content
    except OSError:
        return False


def _files(folder: Path) -> Iterator[Path]:
    """All readable files but hidden ones, Python's caches and environments, and results folders."""
    for root, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(name for name in folders if not _stays_behind(Path(root, name)))
        files = (Path(root, name) for name in sorted(names) if not name.startswith("."))
        yield from (file for file in files if file.is_file() and os.access(file, os.R_OK))


def _stays_behind(folder: Path) -> bool:
    if folder.name.startswith(".") or folder.name == "__pycache__":
        return True
    if folder.is_symlink() and folder.parent.resolve().is_relative_to(folder.resolve()):
        return True  # A link to a folder above it would be walked without end.
    marks = ("pyvenv.cfg",), ("conda-meta",), ("manifest.json", "runs.csv")
    return any(all(os.path.exists(folder / name) for name in names) for names in marks)
