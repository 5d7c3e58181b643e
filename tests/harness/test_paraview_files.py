"""The .vtu and .pvd files of `solve`, read back."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import ssncompare
from ssncompare.api.paraview import write_for_paraview
from ssncompare.space.base import Groups
from ssncompare.space.mesh import RefinedMesh


def frames(path):
    root = ElementTree.parse(path).getroot()
    assert (root.tag, root.get("type")) == ("VTKFile", "Collection")
    return {
        float(entry.get("timestep")): meshio.read(path.parent / entry.get("file"))
        for entry in root.findall("Collection/DataSet")
    }


def halves(groups):
    """The unit square, with its cell 0 below the diagonal."""
    points, cells = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
    return RefinedMesh(2, points, cells, Groups({k: np.array(v) for k, v in groups.items()}, {}))


def centres(mesh):
    return mesh.points[mesh.cells[0].data].mean(axis=1).T


@pytest.mark.parametrize("steps", [1, 3, 20], ids=["one", "some", "as many as nodes"])
def test_the_series_has_each_time_and_the_single_file_stays(steps, tmp_path):
    settings = {"steps": steps, "horizon": 0.7, "domain.cells": ["n", "n - 1"]}
    solution = ssncompare.solve("dirichlet-control", 4, set=settings)
    paths = {path.suffix: path for path in solution.save(tmp_path)}
    series, fields = frames(paths[".pvd"]), solution.fields
    assert list(series) == pytest.approx(0.7 * np.arange(1, steps + 1) / steps, rel=1e-14)
    for index, mesh in enumerate(series.values()):
        assert np.array_equal(mesh.points[:, :2], solution.points)
        assert set(mesh.point_data) == {"state", "control", "final_state"}
        for name in ("state", "control"):
            assert np.array_equal(mesh.point_data[name], fields[name][:, index])
        assert np.array_equal(mesh.point_data["final_state"], fields["final_state"])
    single = meshio.read(paths[".vtu"]).point_data
    assert np.array_equal(single["state"].reshape(20, steps), fields["state"])


def test_a_shorter_series_replaces_a_longer_one_and_keeps_sets_and_materials(tmp_path):
    space = halves({"steel": [0], "air": [1]})
    region = space.points[:, 0] > 0.4
    for times in (np.arange(4.0), np.array([0, 1e-9])):
        nodal = {"times": times, "state": np.outer(space.points[:, 1], times), "region": region}
        _, path = write_for_paraview(tmp_path, "a&b", space, nodal)
        (tmp_path / "a&b-times/notes.txt").touch()
        assert len(list((tmp_path / "a&b-times").iterdir())) == len(times) + 1
    series = frames(path)
    assert list(series) == [0, 1e-9]
    for time, mesh in series.items():
        x, y, _ = centres(mesh)
        assert np.array_equal(mesh.point_data["state"], time * mesh.points[:, 1])
        assert np.array_equal(mesh.point_data["region"], region)
        assert np.array_equal(mesh.cell_data["material"][0], np.where(y < x, 1, 2))


def test_a_stationary_file_has_the_materials_of_the_gmsh_file(tmp_path):
    paths = ssncompare.solve("heated-plate", 2).save(tmp_path)
    assert not list(tmp_path.glob("*.pvd"))
    mesh = meshio.read(paths[1])
    material, (_, y, _) = mesh.cell_data["material"][0], centres(mesh)
    assert np.array_equal(material == 1, y > 0.022)
    for number, name in enumerate(("steel", "ceramic", "heaters"), 1):
        assert np.array_equal(mesh.cell_data[f"material_{name}"][0], material == number)


@pytest.mark.parametrize(
    ("groups", "below", "above", "names"),
    [
        ({"7": [0], "30": [1], "air": [1]}, 7, 30, ["air", "7"]),
        ({"core": [0], "all": [0, 1]}, 1, 2, ["core", "all"]),
        ({'<"Öl" & air>': [1]}, 0, 1, ['<"Öl" & air>']),
    ],
)
def test_numbers_overlaps_and_names_of_groups(groups, below, above, names, tmp_path):
    (path,) = write_for_paraview(tmp_path, "a", halves(groups), {})
    x, y, _ = centres(mesh := meshio.read(path))
    assert np.array_equal(mesh.cell_data["material"][0], np.where(y < x, below, above))
    assert list(mesh.cell_data) == ["material", *(f"material_{name}" for name in names)]
