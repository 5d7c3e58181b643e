"""Run the tests at both ends of what pyproject.toml allows. Arguments go to pytest.

The lowest versions of the dependencies go with the oldest Python at hand that is allowed, and
their newest with the newest.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def interpreters() -> dict[int, Path]:
    """By minor version, from the PATH and from pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    least, found = int(PROJECT["requires-python"].split(".")[1]), {}
    for path in (path for folder in folders for path in folder.glob("python3.*")):
        minor = re.fullmatch(r"python3\.(\d+)", path.name)
        if minor and int(minor[1]) >= least:
            works = subprocess.run([path, "-c", "import ensurepip"], capture_output=True)
            found |= {} if works.returncode else {int(minor[1]): path}
    return found


def lowest() -> list[str]:
    extras = PROJECT["optional-dependencies"]
    wanted = [
        *PROJECT["dependencies"],
        *(each for name in ("cholmod", "dask", "numba") for each in extras[name]),
    ]
    return [requirement.replace(">=", "==") for requirement in wanted]


def passes(interpreter: Path, pins: list[str]) -> bool:
    print(f"{interpreter.name}, with the {'lowest' if pins else 'newest'} versions", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder, "bin", "python")
        commands = (
            [interpreter, "-m", "venv", folder],
            [python, "-m", "pip", "install", "--quiet", "--prefer-binary", "-e", ".[dev]", *pins],
            [
                python,
                "-m",
                "pytest",
                "--numprocesses",
                "auto",
                "--dist",
                "worksteal",
                *sys.argv[1:],
            ],
        )
        return all(subprocess.run(command, cwd=ROOT).returncode == 0 for command in commands)


if __name__ == "__main__":
    found = interpreters()
    sys.exit(not all([passes(found[min(found)], lowest()), passes(found[max(found)], [])]))
