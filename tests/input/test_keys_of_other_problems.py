"""A key of [data] that another problem has is refused with that problem's name."""

import re

import pytest

from ssncompare.errors import InputError
from ssncompare.problems import registry
from ssncompare.problems.registry import PROBLEMS, problem_class
from ssncompare.study.plan.model_file import load_model_file


@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_foreign_key_names_all_its_problems(problem, tmp_path):
    (model := tmp_path / "model.toml").write_text(f'problem = "{problem}"\nsizes = [8]\n')
    keys = {name: {*map(str.upper, problem_class(name).Data.model_fields)} for name in PROBLEMS}
    for key in set().union(*keys.values()) - keys[problem]:
        with pytest.raises(InputError, match=f"data: the key '{key}' belongs to") as caught:
            load_model_file(model, {f"data.{key}": 1})
        named = re.search(f"to the problems? (.*), not to {problem},", str(caught.value))[1]
        assert set(re.split(", | and ", named)) == {name for name in keys if key in keys[name]}


def test_the_horizon_is_not_taken_for_a_misspelt_region():
    with pytest.raises(InputError, match=r"'horizon' belongs to .*dirichlet-control") as caught:
        load_model_file("sparse-control", {"horizon": 2})
    assert "did you mean" not in str(caught.value)
    with pytest.raises(InputError, match="unknown key 'regoin'; did you mean 'region'"):
        load_model_file("sparse-control", {"regoin": 1})


def test_a_good_model_imports_no_other_problem(monkeypatch):
    imported, original = [], registry.import_module
    monkeypatch.setattr(
        registry, "import_module", lambda name: imported.append(name) or original(name)
    )
    load_model_file("torsion")
    assert {name.split(".")[2] for name in imported} == {"obstacle"}
