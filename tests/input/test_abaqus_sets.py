"""Abaqus's sets and surfaces keep all their members."""

import numpy as np
import pytest

from ssncompare.model.files.mesh import MeshFile
from ssncompare.space.mesh import RefinedMesh

# The rectangle [0, 3] × [0, 2], as quadrilaterals of the widths 1 and 2.
PLATE = (
    "*Node;1,0,0;2,1,0;3,3,0;4,0,2;5,1,2;6,3,2;"
    "*Element, type=CPS4, elset=Both;1,1,2,5,4;2,2,3,6,5;*Element, type=T2D2;7,1,2;8,2,3;"
)
PLACED = (
    "*Part, name=Plate;" + PLATE + "{};*End Part;*Instance, name=P-1, part=plate;*End Instance;"
)


def measures(tmp_path, text):
    """The areas of the materials, and the lengths of the groups of facets."""
    (path := tmp_path / "a.inp").write_text(text.replace(";", "\n"))
    file = MeshFile.read(path)
    space = RefinedMesh(2, file.points, file.simplices, file.groups)
    volumes, areas = space.gradient().weights, space.facets.areas
    return (
        {name: round(volumes[cells].sum(), 9) for name, cells in space.cell_groups.items()},
        {name: round(areas[facets].sum(), 9) for name, facets in space.facet_groups.items()},
    )


@pytest.mark.parametrize(
    ("cards", "length"),
    [
        ('*Elset, elset=One;7;*Elset, elset="t w o";8;*Elset, elset=edge;ONE, "T W O"', 3),
        ("*Elset, elset=edge;7;*Elset, elset=EDGE;8", 3),
        ("*Nset, nset=edge;1, 2, 3,", 3),
        ("*Nset, nset=edge, generate;3, 6, 3", 2),
        ("*Nset, nset=edge;2, 5", 2),
        ("*Nset, nset=edge;4, 1, 2", 3),
        ("*Nset, nset=edge;5, 4, 1", 3),
        ("*Elset, elset=e;8;*Nset, nset=edge, elset=E", 2),
        ("*Nset, nset=edge;4, 5;*Elset, elset=edge;1", 1),
        ("*Surface, name=edge;both, S3;2, s2", 5),
        ("*Surface, name=edge;both,", 10),
        ("*Surface, name=edge;1,", 4),
        ("*Nset, nset=n;5, 6;*Surface, type=NODE, name=edge;N, 1.", 2),
    ],
)
def test_a_group_of_edges(tmp_path, cards, length):
    assert measures(tmp_path, PLATE + cards)[1]["edge"] == length
    assert measures(tmp_path, PLACED.format(cards))[1]["edge"] == length


@pytest.mark.parametrize(
    "cards",
    [
        "*Elset, elset=edge;p-1.short, P-1.8",
        "*Elset, elset=edge, instance=P-1;SHORT, 8",
        "*Elset, elset=a, instance=P-1;8;*Elset, elset=edge;a, P-1.short",
        "*Nset, nset=edge, instance=P-1, generate;1, 3",
        "*Elset, elset=_s, internal, instance=P-1;1;*Surface, name=edge;_s, S1;P-1.2, S1",
    ],
)
def test_the_assembly_refers_to_its_instances(tmp_path, cards):
    assert measures(tmp_path, PLACED.format("*Elset, elset=Short;7") + cards)[1]["edge"] == 3


def test_a_set_of_the_assembly_is_not_that_of_a_part(tmp_path):
    text = PLACED.format("*Elset, elset=a;1") + "*Elset, elset=a, instance=P-1;2"
    assert measures(tmp_path, text)[0] == {"Both": 6, "a": 4, "P-1.a": 2}


def test_two_parts_share_a_chosen_name_but_not_a_default_one(tmp_path):
    text = PLACED.format("*Elset, elset=Set-1;1")
    text += f"*Part, name=Lid;{PLATE}*Elset, elset=Set-1;2;*End Part;"
    text += "*Instance, name=L-1, part=Lid;0, 2, 0;*End Instance"
    expected = {"Both": 12, "P-1.Both": 6, "L-1.Both": 6, "P-1.Set-1": 2, "L-1.Set-1": 4}
    assert measures(tmp_path, text)[0] == expected


@pytest.mark.parametrize("side", range(4))
def test_the_faces_of_a_tetrahedron(tmp_path, side):
    text = "*Node;1,0,0,0;2,1,0,0;3,0,2,0;4,0,0,3;*Element, type=DC3D4;1,1,2,3,4;"
    _, areas = measures(tmp_path, f"{text}*Surface, name=face;1, S{side + 1}")
    assert np.isclose(areas["face"], [1, 1.5, 3.5, 3][side])


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("*Elset, elset=edge;7, lost", "no elset 'lost'"),
        ("*Surface, name=edge;1, S1;2, S5", "side S5"),
        ("*Surface, name=edge, type=SEGMENTS;START, 0, 0", "SEGMENTS"),
    ],
)
def test_a_group_is_whole_or_left_out(tmp_path, cards, cause):
    with pytest.warns(UserWarning, match=f"'edge' is left out.*{cause}"):
        assert "edge" not in measures(tmp_path, PLATE + cards)[1]


def test_nodes_that_form_no_curve_are_no_boundary_part(tmp_path):
    assert not measures(tmp_path, PLATE + "*Nset, nset=points;1, 4, 3")[1]
