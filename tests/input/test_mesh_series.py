"""A mesh file for each size, and the warning that refinement does not follow a curve."""

import warnings

import meshio
import numpy as np
import pytest
import skfem
from support import studied

import ssncompare
from ssncompare.model.files.curved import curvature_warning
from ssncompare.model.files.mesh import MeshFile
from ssncompare.space.base import Groups
from ssncompare.space.shapes import Disc, LShape
from ssncompare.study.plan.runs import plan_cases

MODEL = """
problem = "obstacle"
sizes = [1, 2, 3]
solvers = ["ssn"]
domain = { shape = "file", path = "disc{n}.vtu" }
data = { source = 4, lower = -1 }
exact = { state = "1 - r^2" }
"""


@pytest.fixture
def model(tmp_path):
    """The files are numbered 1, 2, 3, and have 6, 14 and 30 cells across."""
    for number, cells in enumerate((6, 14, 30), 1):
        disc = Disc(cells)
        points = np.pad(disc.points, ((0, 0), (0, 1)))
        meshio.Mesh(points, [disc.cells()]).write(tmp_path / f"disc{number}.vtu")
    (path := tmp_path / "disc.toml").write_text(MODEL)
    return path


def test_orders_and_verdicts_use_the_meshes_own_h(model):
    with warnings.catch_warnings(action="error", category=UserWarning):
        study = studied(
            model, solvers=["ssn", "ssn-nested"], settings={"upper": 0.9, "exact": None}
        )
    runs = study.runs.query("solver == 'ssn'")
    assert study.ok and runs["h"].tolist() == pytest.approx([Disc(n).h for n in (6, 14, 30)])
    slope = np.polyfit(-np.log2(runs["h"]), runs["iterations"].astype(float), 1)[0]
    assert study.summary["rise"].iloc[0] == pytest.approx(slope) and abs(slope) > 0.1
    orders = studied(model).errors.query("n == 3").set_index("norm")["order"]
    assert orders[["L2", "H1"]].tolist() == pytest.approx([2, 1], abs=0.15)


def test_refining_one_mesh_of_a_disc_gets_a_warning_and_misses_the_solution(model):
    settings = {"domain.path": "disc1.vtu"}
    with pytest.warns(UserWarning, match=r'looks curved.*path = "disc\{n\}.vtu"'):
        text = str(studied(model, sizes=[4, 8], settings=settings))
    assert "looks curved" in text and "does not fall" in text
    assert not plan_cases([model], sizes=[1], settings=settings)[0].cautions


def test_missing_and_misnumbered_files_are_refused(model):
    with pytest.raises(ssncompare.InputError, match=r"no mesh file disc4.vtu.*n = 1, 2, 3"):
        ssncompare.run(model, sizes=[1, 4])
    with pytest.raises(ssncompare.InputError, match="no file fits"):
        ssncompare.run(model, set={"domain.path": "other{n}.vtu"})
    (model.parent / "disc1.vtu").rename(model.parent / "disc9.vtu")
    with pytest.raises(ssncompare.InputError, match="a greater n must name a finer mesh"):
        ssncompare.run(model)


def test_curved_surfaces_are_told_from_flat_ones():
    def warning(points, cells, materials=None):
        return curvature_warning(MeshFile(points, cells, Groups(materials or {}, {}), "a.msh", []))

    ball, cube = skfem.MeshTet.init_ball(2), skfem.MeshTet().refined(2)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert warning(ball.p.T, ball.t.T) and not warning(cube.p.T @ turn, cube.t.T)
    assert not warning(LShape(8, 2).points, LShape(8, 2).simplices)
    # The disc's outer ring is pulled out to a hexagon, which leaves a round material inside.
    disc = Disc(8)
    points, rim = disc.points.copy(), disc.boundary
    angles = np.arctan2(points[rim, 1], points[rim, 0]) + 1e-12
    points[rim] *= 2 / np.cos(angles % (np.pi / 3) - np.pi / 6)[:, None]
    core = np.flatnonzero(~np.isin(disc.simplices, rim).any(axis=1))
    assert not warning(points, disc.simplices)
    assert "material 'core'" in warning(points, disc.simplices, {"core": core})
