"""Compiling LaTeX in a test."""

import re
import shutil
import subprocess

import pytest


def compile_latex(file):
    """Returns the number of pages. Any error and any overfull box fails the test."""
    if not shutil.which("pdflatex"):
        pytest.skip("it needs the program pdflatex, with the package booktabs")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", file.name]
    done = subprocess.run(command, cwd=file.parent, capture_output=True, check=False)
    log = file.with_suffix(".log").read_text(encoding="latin-1")
    assert done.returncode == 0, log[-2000:]
    assert re.findall(r"^(?:Overfull|.*Float too large|Missing character).*", log, re.M) == []
    return int(re.search(r"Output written on .*\((\d+) page", log)[1])
