import meshio
import numpy as np
import pytest
import skfem
from support import assert_agree, solved

from ssncompare import InputError
from ssncompare.study.plan.fingerprint import digest
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.runs import check_runs, plan_cases, plan_runs

MODEL = """problem = "obstacle"
title = "Größe"
sizes = [8]

[data]
source = -1.5e1
lower = "-0.5*x"
"""


def planned(folder, text, **request):
    (path := folder / "model.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    cases = plan_cases([path], **request)
    check_runs(plan_runs(cases, None))
    return cases[0]


@pytest.mark.parametrize(
    "text",
    [
        MODEL.encode("utf-8-sig"),
        MODEL.encode("utf-16"),
        MODEL.encode("cp1252"),
        MODEL.replace("\n", "\r\n"),
        MODEL.replace("-1.5e1", "−1.5D+1"),
        MODEL.replace("-1.5e1", "-15"),
        MODEL.replace("-0.5*x", "−.5 .* (x)").replace("obstacle", "Obstacle"),
        MODEL.replace("-1.5e1", "-15."),
        MODEL.replace("[data]", "[ Data ]").replace("source", "Source"),
        MODEL.replace('"obstacle"', "“obstacle”"),
    ],
)
def test_a_model_however_it_was_saved(tmp_path, text):
    clean, variant = planned(tmp_path, MODEL), planned(tmp_path, text)
    assert digest(variant.definition) == digest(clean.definition)
    assert variant.title == "Größe"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source", "sorce", "data: unknown key 'sorce'; did you mean 'source'"),
        ("sizes = [8]", "sizes = [8]\nsolver = []", "did you mean 'solvers'"),
        ("sizes = [8]", "", "sizes: this key is required"),
        ("[8]", "[8.5]", r"sizes\[0\]"),
        ("[8]", "[1]", "the least size is 2"),
        ("[8]", "[1000000]", "n = 1000000 cannot fit in memory"),
        ("[8]", '[8]\nsolvers = ["snn"]', "did you mean 'ssn'"),
        ("[8]", "[8]\nmax_size = { pyomoo = 4 }", "max_size: .* did you mean 'pyomo'"),
        ("obstacle", "obstacel", "did you mean 'obstacle'"),
        ("-1.5e1", '"1/(x - 0.5)"', "data.source: .* not finite at x = 0.5"),
        ("-1.5e1", '"9^9^9^9"', "data.source: .* not finite"),
        ("-1.5e1", "nan", "data.source: .* not finite"),
        ("-1.5e1", '"x + z"', "data.source: .* uses 'z'"),
        ("-1.5e1", '"open(1)"', "data.source: unknown function 'open'"),
        ("-1.5e1", "true", "data.source: expected a number"),
        ("-1.5e1", "-1,5", "line 6.* write decimals with a point"),
        ("-1.5e1", '{ file = "absent.csv" }', "data.source: .*absent.csv: no such file"),
        ("-1.5e1", "0\nupper = -0.25", "data.lower and data.upper: the bounds cross"),
        ("[data]", '[exact]\nstate = "log(x - 0.5)"\n[data]', "exact.state: .* not finite"),
        ("[data]", "[exact]\ntau = 1\n[data]", "exact.tau"),
        ("[data]", "[domain]\nradius = 2\n[data]", "domain: 'radius' does not apply"),
        ("[data]", "[domain]\nbounds = [[1, 0]]\n[data]", "domain: 'bounds'"),
        ("[data]", '[operator]\ndiffusion = "x - 0.5"\n[data]', "operator.diffusion: .* positive"),
        ("[data]", "[operator]\ndiffusion = [1, 2]\n[data]", "operator.diffusion: .* matrix"),
        ("[data]", "[options.ssn]\ntolerence = 1\n[data]", "did you mean 'tolerance'"),
        ("[data]", "[options.ipopt]\ntoll = 1\n[data]", "options.ipopt.toll"),
        ("[data]", '[options.ipopt]\nhsllib = "a.so"\n[data]', "may not load libraries"),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as error:
        planned(tmp_path, MODEL.replace(old, new))
    assert "model.toml" in str(error.value)


def test_another_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2 is not UTF-8"):
        case = planned(tmp_path, MODEL.replace("Größe", "Мембрана").encode("cp1251"))
    assert digest(case.definition) == digest(planned(tmp_path, MODEL).definition)


def test_max_size_caps_only_the_models_own_sizes():
    assert max(load_model_file("torsion").sizes["pyomo"]) == 64
    assert load_model_file("torsion", sizes=[128]).sizes["pyomo"] == [128]


def test_a_setting_replaces_the_models_own_sweep(tmp_path):
    (path := tmp_path / "model.toml").write_text("sweep = { source = [1, 2] }\n" + MODEL, "utf-8")
    assert [case.label for case in plan_cases([path])] == ["source=1", "source=2"]
    assert [case.label for case in plan_cases([path], settings={"source": 3})] == [""]


SQUARE = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 5)] * 2)


def on_mesh(path):
    return {"domain": {"shape": "file", "path": str(path)}}


@pytest.mark.parametrize(("name", "kind"), [("a.msh", "gmsh22"), ("a.vtu", None), ("a.obj", None)])
def test_an_untidy_mesh_gives_the_grids_answer(tmp_path, name, kind):
    points = np.vstack([[[9, 9, 0]], np.pad(SQUARE.p.T, ((0, 0), (0, 1)))])
    triangles = SQUARE.t.T + 1
    triangles[::2] = triangles[::2, ::-1]
    lines = [] if name == "a.obj" else [("line", SQUARE.facets.T[:3] + 1)]
    meshio.write(tmp_path / name, meshio.Mesh(points, [*lines, ("triangle", triangles)]), kind)
    # On right triangles, P1 elements with a lumped mass are the five-point scheme.
    runs = assert_agree("torsion", 4, ("ssn", "ssn-nested", "casadi"), on_mesh(tmp_path / name))
    assert runs[0].objective == pytest.approx(solved("torsion", 16).objective, rel=1e-10)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([[0, 0, 0], [1, 0, 0]], [("line", [[0, 1]])], "no triangles"),
        (
            [[0, 0, 0], [1, 0, 0], [2, 0, 0]],
            [("triangle", [[0, 1, 2]])],
            r"cell at x = 1, y = 0 is flat",
        ),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [("triangle", [[0, 1, 2]])], "plane"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0]], [("triangle", [[0, 1, 2]])], "no interior node"),
    ],
)
def test_a_bad_mesh_is_refused(tmp_path, points, cells, message):
    meshio.Mesh(np.array(points, float), cells).write(tmp_path / "bad.vtu")
    with pytest.raises(InputError, match=message):
        solved("torsion", 1, "ssn", on_mesh(tmp_path / "bad.vtu"))


def test_a_file_that_is_no_mesh_is_refused(tmp_path):
    (tmp_path / "bad.msh").write_text("hello")
    with pytest.raises(InputError, match=r"domain\.path: .*bad\.msh"):
        solved("torsion", 1, "ssn", on_mesh(tmp_path / "bad.msh"))
