"""A new problem, made of the three files in the folder `sticky`, run as a built-in one."""

import numpy as np
import pytest
from processes import ROOT
from support import assert_agree

from ssncompare import problems
from ssncompare.problems import registry

FOLDER = ROOT / "tests" / "problems" / "sticky"
FILES = {path.name: path.read_text(encoding="utf-8") for path in FOLDER.glob("*.py")}


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "sticky").mkdir()
    for name, code in FILES.items():
        (tmp_path / "sticky" / name).write_text(code, encoding="utf-8")
    monkeypatch.setattr(problems, "__path__", [*problems.__path__, str(tmp_path)])
    monkeypatch.setitem(registry.PROBLEMS, "sticky", ("sticky", "Sticky"))
    path = tmp_path / "model.toml"
    path.write_text('problem = "sticky"\nsizes = [8]\n[data]\nsource = 9\nupper = 9\nbeta = 1\n')
    return path


def test_it_is_short():
    assert len(FILES) == 3 and sum(code.count("\n") for code in FILES.values()) < 150


def test_both_sides_agree_where_it_sticks_slips_and_touches(model):
    settings = {"source": "30*sin(2*pi*x)*y", "upper": 0.05, "beta": 6}
    run, *_ = assert_agree(model, 24, ("ssn", "ssn-nested", "pyomo", "casadi"), settings)
    state = run.result.fields["state"]
    assert all(each.any() for each in (np.abs(state) < 1e-9, state < -1e-2, state > 0.05 - 1e-9))
    assert run.error_bound <= 1e-5


def test_friction_takes_its_share_of_the_load(model):
    run, _ = assert_agree(model, 16, settings={"domain.bounds": [[0, 1]]})
    x = run.problem.space.points[:, 0]
    assert run.sample.values == pytest.approx((9 - 1) * x * (1 - x) / 2, abs=1e-6)
