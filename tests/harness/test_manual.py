"""The commands and snippets of the manual, run in order as a reader would."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir

import pytest
from pdflatex import compile_latex
from processes import ROOT
from typer.testing import CliRunner

from ssncompare.cli.commands import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(<!-- needs [^\n]* -->\n)?```(sh|python|toml|latex)\n(.*?)^```", re.M | re.S)


def blocks(page):
    """All but those under a comment that says what they need, such as a SLURM cluster."""
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, code) for needs, language, code in found if not needs]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_commands_and_snippets(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, code in blocks(page):
        if name := re.match(r"[#%] ([\w-]+\.(?:toml|py|tex))\n", code):
            (tmp_path / name[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
            assert done.returncode == 0, done.stderr.decode()
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_line(shlex.split(line, comments=True), tmp_path)


def run_line(words, folder):
    if words[:1] == ["pytest"]:
        subprocess.run([sys.executable, "-m", *words], cwd=folder, check=True)
    elif words[:1] == ["pdflatex"]:
        assert compile_latex(folder / words[-1]) == 1
    elif words[:1] == ["make"]:
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True)
    elif words[:1] == ["ssncompare"] and ">" in words:
        (folder / words[-1]).write_text(command(words[1:-2], folder), encoding="utf-8")
    elif words[:1] == ["ssncompare"]:
        command(words[1:], folder)


def command(arguments, folder):
    """What it prints. It runs in this process, which saves importing the libraries each time."""
    with chdir(folder):
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert "Traceback" not in done.output
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
