"""ParaView integrates signed volumes, so each cell of a .vtu file must have a positive one."""

import math

import meshio
import numpy as np
import pytest
import skfem

import ssncompare

NEIGHBOURS = {"line": [1], "triangle": [1, 2], "tetra": [1, 2, 3]}
NEIGHBOURS |= {"quad": [1, 3], "hexahedron": [1, 3, 4]}
"""In VTK's order, the corners that span a cell from its first one."""


@pytest.mark.parametrize(
    ("domain", "measure"),
    [
        ("shape = 'box', bounds = [[0, 2]]", 2),
        ("shape = 'box', bounds = [[0, 2], [-1, 2]]", 6),
        ("shape = 'box', bounds = [[0, 2], [-1, 2], [0, 4]]", 24),
        ("shape = 'l-shape'", 3),
        ("shape = 'file', path = 'cube.vtk'", 1),
    ],
)
def test_signed_volumes_add_up_to_the_domain(tmp_path, domain, measure):
    cube = skfem.MeshTet()
    meshio.write_points_cells(tmp_path / "cube.vtk", cube.p.T, [("tetra", cube.t.T)])
    text = (
        f"problem = 'obstacle'\nsizes = [4]\ndomain = {{ {domain} }}\n[data]\nsource = 1\nlower = 0"
    )
    (path := tmp_path / "a.toml").write_text(text)
    written = meshio.read(ssncompare.solve(path).save(tmp_path / "out")[1])
    (block,) = written.cells
    corners = written.points[block.data][..., : block.dim]
    volumes = np.linalg.det(corners[:, NEIGHBOURS[block.type]] - corners[:, :1])
    volumes /= math.factorial(block.dim) if block.type in ("triangle", "tetra") else 1
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(measure)
