"""TIFF's tags, and the tables of ParaView and COMSOL."""

from itertools import product

import numpy as np
import pytest
import tifffile

from ssncompare import InputError
from ssncompare.model.files.datafile import DataFile

PIXELS = np.arange(6).reshape(2, 3) * 40
SHOWN = {
    1: PIXELS,
    2: np.fliplr(PIXELS),
    3: np.rot90(PIXELS, 2),
    4: np.flipud(PIXELS),
    5: PIXELS.T,
    6: np.rot90(PIXELS, -1),
    7: np.rot90(PIXELS, 2).T,
    8: np.rot90(PIXELS),
}


def read(path, **options):
    return DataFile.read({"file": path.name, **options}, path.parent)


@pytest.mark.parametrize("orientation", SHOWN)
def test_a_tiff_is_read_as_it_is_shown(tmp_path, orientation):
    path, tags = tmp_path / "a.tif", [(274, "H", 1, orientation)]
    kinds = [PIXELS.astype("u1"), (257 * PIXELS).astype("u2"), PIXELS / 255]
    kinds += [np.dstack([kinds[0]] * 3), np.dstack([*[kinds[0]] * 3, 255 + 0 * kinds[0]])]
    for pixels, compression in product(kinds, [None, "lzw"]):
        model = "rgb" if pixels.ndim == 3 else "minisblack"
        tifffile.imwrite(path, pixels, compression=compression, photometric=model, extratags=tags)
        assert 255 * read(path).values == pytest.approx(SHOWN[orientation])


@pytest.mark.parametrize(
    ("kind", "tag", "blank"),
    [
        ("f4", "-3.4028234663852886e+38", np.finfo("f4").min),
        ("f4", "-3.40282e+38", np.finfo("f4").min),
        ("f4", "-99.9", -99.9),
        ("f8", "-1.7976931348623157e+308", np.finfo("f8").min),
        ("i2", "-9999", -9999),
        ("u1", "255", 255),
    ],
)
def test_only_a_pixel_without_data_is_refused(tmp_path, caplog, kind, tag, blank):
    path, pixels, tags = tmp_path / "a.tif", PIXELS.astype(kind), [(42113, "s", 0, tag)]
    tifffile.imwrite(path, pixels, extratags=tags)
    values = read(path).values
    assert values / values.max() == pytest.approx(PIXELS / 200) and not caplog.records
    pixels[1, 1] = blank
    tifffile.imwrite(path, pixels, extratags=tags)
    with pytest.raises(InputError, match="no data"):
        read(path)


def assert_reads_the_plane(path, header, row, column, layers=(0,)):
    """`row` has the fields a and b of the plane, c across it, and v = 2 − a + 4 b."""
    points = product([0, 0.5, 1], [0, 0.25, 1], layers)
    rows = [row.format(a=a, b=b, c=c, v=2 - a + 4 * b) for a, b, c in points]
    path.write_text("\n".join([header, *rows]))
    targets = np.random.default_rng(0).random((5, 2))
    values = read(path, column=column).interpolate(targets, np.array([[0.0, 1], [0, 1]]))
    assert values == pytest.approx(2 + targets @ [-1, 4])


PARAVIEW = '"U","Points:0","Points:1","Points:2"'


@pytest.mark.parametrize("layers", [(0.7,), (-0.05, 0.05)])
def test_a_slice_or_a_slab_in_any_direction(tmp_path, layers):
    assert_reads_the_plane(path := tmp_path / "a.csv", PARAVIEW, "{v},{a},{b},{c}", "U", layers)
    with pytest.warns(UserWarning, match="x and z are taken as the domain's x and y"):
        assert_reads_the_plane(path, PARAVIEW, "{v},{a},{c},{b}", "U", layers)
    with pytest.warns(UserWarning, match="y and z are taken as the domain's x and y"):
        assert_reads_the_plane(path, PARAVIEW, "{v},{c},{a},{b}", "U", layers)


def test_a_field_that_changes_across_the_slab_is_refused(tmp_path):
    with pytest.raises(InputError, match="spread along x, y, z, but the domain is 2D"):
        assert_reads_the_plane(tmp_path / "a.csv", PARAVIEW, "{c},{a},{b},{c}", "U", (0, 1))


@pytest.mark.parametrize(
    ("header", "row", "column"),
    [
        ("% r,z,u (m/s),c (mol/m^3)", "{a},{b},9,{v}", "c"),
        ("Z [m],R [m],c", "{b},{a},{v}", "c"),
        ("% x  y  c (1) @ t=1  c (1) @ t=2", "{a}  {b}  9  {v}", "c (1) @ t=2"),
        ("% x  y  c (1) @ t=1  c (1) @ t=2", "{a}  {b}  9  {v}", "c@t=2"),
        ("% x,y,c (1) @ t=-2,c (1) @ t=2", "{a},{b},{v},9", "c @ t=-2"),
        ("% r  z  c (1) @ t=1, k=1  c (1) @ t=1, k=2", "{a}  {b}  9  {v}", "c (1) @ t=1, k=2"),
    ],
)
def test_headings_of_comsol(tmp_path, header, row, column):
    assert_reads_the_plane(tmp_path / "a.txt", header, row, column)
