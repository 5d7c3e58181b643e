"""A machine that lacks a system program skips its tests, but CI must run them all."""

import shutil
import subprocess
import sys

import pytest
from processes import ROOT

TESTS = {
    "test_one.py": "@pytest.mark.skipif(True, reason='it needs a program')\ndef test_it(): pass",
    "test_whole.py": "pytest.skip('it needs a library', allow_module_level=True)",
}


@pytest.mark.parametrize(
    ("options", "code", "counts"), [([], 0, "2 skipped"), (["--no-skips"], 1, "2 errors")]
)
def test_a_skip_fails_the_run_only_on_request(tmp_path, options, code, counts):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    for name, text in TESTS.items():
        (tmp_path / name).write_text(f"import pytest\n{text}\n")
    command = [sys.executable, "-m", "pytest", "-rsE", "--continue-on-collection-errors", *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == code and counts in done.stdout
    assert "it needs a program" in done.stdout and "it needs a library" in done.stdout
