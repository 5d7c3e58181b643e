"""Seeded geometries, written by Gmsh in each format, against the measures that Gmsh gives."""

import math

import numpy as np
import pytest

from ssncompare.model.files.mesh import MeshFile
from ssncompare.space.mesh import RefinedMesh

try:
    import gmsh
except (ImportError, OSError) as error:
    reason = f"it needs the package gmsh, and the libGLU and X libraries that it loads: {error}"
    pytest.skip(reason, allow_module_level=True)

DEFAULTS = {"MshFileVersion": 4.1, "Binary": 0, "SaveAll": 0, "SaveGroupsOfNodes": 0}
WITH_GROUPS = {
    "4.1.msh": {},
    "4.1-binary.msh": {"Binary": 1},
    "4.1-all.msh": {"SaveAll": 1},
    "4.0.msh": {"MshFileVersion": 4.0},
    "2.2.msh": {"MshFileVersion": 2.2},
    "2.2-binary.msh": {"MshFileVersion": 2.2, "Binary": 1},
    "elements.inp": {},
    "nodes.inp": {"SaveGroupsOfNodes": 1},
}
WITHOUT_GROUPS = {"a.vtk": {}, "binary.vtk": {"Binary": 1}, "a.mesh": {}, "a.bdf": {}, "a.med": {}}


@pytest.fixture(autouse=True)
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


def build(dimension, seed):
    """Three blocks in a row. Their groups overlap, hold reversed entities, and may lack a name."""
    rng, model = np.random.default_rng(seed), gmsh.model
    ends, (height, depth) = np.cumsum(rng.uniform(0.5, 1, 4)) - 2, rng.uniform(0.5, 1, 2)
    for start, length in zip(ends, np.diff(ends), strict=False):
        if dimension == 2:
            model.occ.addRectangle(start, 0, 0, length, height)
        else:
            model.occ.addBox(start, 0, 0, length, height, depth)
    model.occ.removeAllDuplicates()
    model.occ.synchronize()
    for d in (dimension - 1, dimension):
        entities = [tag for _, tag in model.getEntities(d)]
        for number, name in enumerate(["hot wall", f"only_{d}", "", ""], 1):
            chosen = rng.choice(entities, rng.integers(1, len(entities)), replace=False)
            signs = rng.choice([-1, 1], len(chosen))
            model.addPhysicalGroup(d, (signs * chosen).tolist(), number, name)
        model.addPhysicalGroup(d, entities, 9)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.option.setNumber("Mesh.RecombineAll", dimension == 2 and seed % 3 == 1)
    gmsh.option.setNumber("Mesh.ElementOrder", 2 if seed % 3 == 2 else 1)
    model.mesh.generate(dimension)


def gmsh_measure(dimension, number):
    entities = gmsh.model.getEntitiesForPhysicalGroup(dimension, number)
    return sum(gmsh.model.occ.getMass(dimension, abs(int(tag))) for tag in entities)


def written(path, options, n=1):
    for key, value in (DEFAULTS | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write(str(path))
    file = MeshFile.read(path)
    return RefinedMesh(n, file.points, file.simplices, file.groups)


def measures(space):
    """By dimension and name."""
    d, volumes = space.dimension, space.gradient().weights
    facets = {(d - 1, k): space.facets.areas[v].sum() for k, v in space.facet_groups.items()}
    return facets | {(d, k): volumes[v].sum() for k, v in space.cell_groups.items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dimension", [2, 3])
def test_each_group_has_the_measure_that_gmsh_gives(tmp_path, dimension, seed):
    build(dimension, seed)
    for file, options in WITH_GROUPS.items():
        found = measures(written(tmp_path / file, options, n=2 if file == "4.1.msh" else 1))
        for d, number in gmsh.model.getPhysicalGroups():
            name = gmsh.model.getPhysicalName(d, number)
            names = {name, str(number)} - {""}
            if file.endswith(".inp"):
                kind = ("Line", "Surface", "Volume")[d - 1]
                names = {name.replace(" ", "_") or f"Physical{kind}{number}"}
            for each in names:
                assert found[d, each] == pytest.approx(gmsh_measure(d, number)), (file, d, each)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dimension", [2, 3])
def test_other_formats_give_the_whole_domain_and_no_part_of_a_group(tmp_path, dimension, seed):
    build(dimension, seed)
    for file, options in WITHOUT_GROUPS.items():
        space = written(tmp_path / file, options)
        # Nastran's fields have eight characters.
        assert math.isclose(space.weights.sum(), gmsh_measure(dimension, 9), rel_tol=1e-4), file
        assert not measures(space), file
