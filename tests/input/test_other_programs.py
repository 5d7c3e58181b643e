"""Data files as other programs write them are read right, or refused with the key that helps."""

import re
import warnings
import zipfile

import h5py
import imagecodecs
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tifffile

from ssncompare import Box, InputError
from ssncompare.model.files.datafile import DataFile

BOX = Box(6, [[0, 2], [0, 1]])
CUBE = Box(3, [[0, 2], [0, 1], [0, 3]])
X, Y = np.linspace(0, 2, 5), np.linspace(0, 1, 4)
SLOPES = np.array([0.125, 0.5, 0.01])
GRID = 0.125 + SLOPES[0] * X + SLOPES[1] * Y[:, None]
POINTS = [
    (x, y, v)
    for y, row in zip(Y.tolist(), GRID.tolist(), strict=True)
    for x, v in zip(X.tolist(), row, strict=True)
]
FRAME = pd.DataFrame(GRID)


def assert_plane(path, space=BOX, tolerance=1e-12, **options):
    file = DataFile.read({"file": path.name, **options}, path.parent)
    expected = 0.125 + space.points @ SLOPES[: space.dimension]
    assert file.interpolate(space.points, space.bounds) == pytest.approx(expected, abs=tolerance)


def written(folder, text):
    (folder / "data.txt").write_text(text, encoding="utf-8")
    return folder / "data.txt"


def rows(header, pattern):
    lines = (pattern.format(x=x, y=y, v=v, k=k) for k, (x, y, v) in enumerate(POINTS, 1))
    return "\n".join([header, *lines])


def lines(*arrays):
    return "".join(" ".join(map(str, row)) + "\n" for a in arrays for row in np.atleast_2d(a))


R_FRAME = pd.DataFrame(GRID, range(1, 5), [f"V{k}" for k in range(1, 6)])
KNOWN = {
    "ParaView": rows('"T","Points:0","Points:1","Points:2"', "{v},{x},{y},0"),
    "ParaView 5.10": rows(
        "Point ID,Points_0,Points_1,Points_2,Points_Magnitude,T", "{k},{x},{y},0,9,{v}"
    ),
    "Fluent": rows("nodenumber, x-coordinate, y-coordinate, temperature", "{k}, {x}, {y}, {v}"),
    "Fluent, twice": rows(
        "cellnumber x-coordinate y-coordinate t x-coordinate", "{k} {x} {y} {v} {x}"
    ),
    "COMSOL": rows("% Model: a.mph\n% Nodes: 20\n% X   Y   T (K) @ t=0.5", "{x}  {y}  {v}"),
    "COMSOL grid": f"% Grid\n{lines(X, Y)}% Data\n% T (K)\n{lines(GRID)}",
    "units": rows("y [ m ]  x [m]  q (W/(m*K))", "{y} {x} {v}"),
    "R write.csv": R_FRAME.to_csv(quoting=2),
    "R write.table": R_FRAME.to_csv(sep=" ", index_label=False),
    "R points": rows('"x" "y" "u"', '"{k}" {x} {y} {v}'),
    "pandas": FRAME.to_csv(),
    "pandas points": pd.DataFrame(POINTS, columns=["x", "y", "u"]).to_csv(),
    "pivot by y": pd.DataFrame(GRID, pd.Index(Y, name="y"), X)[::-1].to_csv(),
    "pivot by x": pd.DataFrame(GRID.T, pd.Index(X, name="x"), Y).to_csv(),
}


@pytest.mark.parametrize("program", KNOWN)
def test_tables_of_known_programs(tmp_path, program):
    assert_plane(written(tmp_path, KNOWN[program]))


@pytest.mark.parametrize(
    ("text", "key", "options"),
    [
        (rows("", "{x} {y} 0 {v}"), "header such as x,y,z,value", None),
        (rows("east,north,depth,u", "{x},{y},0,{v}"), "name no coordinates", None),
        (f"% Coordinates\n{lines(GRID)}% Elements\n1 2 3 4 5\n", "a further section", None),
        (lines(X, np.linspace(0, 1, 5), 7 + GRID), "first line may hold coordinates", None),
        (lines(np.c_[1:5, GRID]), "labels = true", {"labels": True}),
        (pd.DataFrame(GRID, Y, X).to_csv(), "labels = true", {"labels": True}),
        (pd.DataFrame(GRID.T, X, Y).to_csv(), 'rows = "y" or "x"', {"labels": True, "rows": "x"}),
        (
            lines(np.r_[5, X], np.c_[Y, GRID]),
            "header = true and labels",
            {"labels": True, "header": True},
        ),
        (
            "a1,left,mid,right,end\n" + FRAME.to_csv(header=False, index=False),
            "layout",
            {"layout": "grid"},
        ),
    ],
)
def test_an_unsure_layout_is_refused_until_a_key_settles_it(tmp_path, text, key, options):
    with pytest.raises(InputError, match=key):
        assert_plane(path := written(tmp_path, text))
    if options:
        assert_plane(path, **options)


@pytest.mark.parametrize("grid", [X + Y[:, None], X * Y[:, None], X + 0 * Y[:, None]])
def test_a_grid_that_only_resembles_its_axes_is_a_grid(tmp_path, grid):
    file = DataFile.read({"file": written(tmp_path, lines(grid)).name}, tmp_path)
    assert np.array_equal(file.grid(2, BOX.bounds), grid.T)


def test_the_nodes_of_a_crossed_mesh_are_scattered_points(tmp_path):
    points = np.r_[Box(4, BOX.bounds).points, Box(3, [[0.25, 1.75], [0.125, 0.875]]).points]
    assert_plane(written(tmp_path, "x y u\n" + lines(np.c_[points, 0.125 + points @ SLOPES[:2]])))


def test_points_in_another_unit_get_a_warning(tmp_path):
    text = "x y u\n" + lines(np.array(POINTS) * [1000, 1000, 1])
    with pytest.warns(UserWarning, match="check their unit"):
        DataFile.read({"file": written(tmp_path, text).name}, tmp_path).interpolate(
            BOX.points, BOX.bounds
        )


def sheet(path, last_row, *changes):
    book = openpyxl.Workbook()
    for row in (*GRID[:-1].tolist(), last_row):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            for old, new in changes:
                text = re.sub(old, new, text)
            archive.writestr(name, text)
    return path


def test_a_stale_dimension_tag_drops_no_row(tmp_path):
    assert_plane(sheet(tmp_path / "a.xlsx", GRID[-1].tolist(), ('ref="A1:E4"', 'ref="A1:C2"')))


def test_formulas_need_their_results(tmp_path):
    formulas, empty = [f"={value}" for value in GRID[-1]], r"<f>([^<]*)</f><v ?(?:/>|></v>)"
    assert_plane(sheet(tmp_path / "a.xlsx", formulas, (empty, r"<f>\1</f><v>\1</v>")))
    for changes in ([], [(empty, r"<f>\1</f><v>0</v>")]):
        with pytest.raises(InputError, match="formula in A4 has never been calculated"):
            assert_plane(sheet(tmp_path / "b.xlsx", formulas, *changes))


@pytest.mark.parametrize("order", ["zyx", "yxz", "xyz"])
@pytest.mark.parametrize("counts", [(3, 4, 5), (4, 4, 4), (3, 4, 3)])
def test_a_3d_array_beside_its_axes_is_never_permuted(tmp_path, order, counts):
    axes = {k: np.linspace(*b, n) for k, b, n in zip("xyz", CUBE.bounds, counts, strict=True)}
    spread = dict(zip(order, np.meshgrid(*map(axes.get, order), indexing="ij"), strict=True))
    values = 0.125 + sum(slope * spread[k] for k, slope in zip("xyz", SLOPES, strict=True))
    scipy.io.savemat(path := tmp_path / "a.mat", axes | {"u": values})
    np.save(tmp_path / "a.npy", values)
    assert_plane(path, CUBE, order=order)
    assert_plane(tmp_path / "a.npy", CUBE, order=order)
    if counts == (3, 4, 5) or (counts, order) == ((3, 4, 3), "yxz"):
        assert_plane(path, CUBE)
    else:
        with pytest.raises(InputError, match='order = "yxz" for meshgrid'):
            assert_plane(path, CUBE)


def test_rows_can_be_named_beside_axes(tmp_path):
    y = np.linspace(0, 1, 5)
    np.savez(tmp_path / "a.npz", x=X, y=y, u=0.125 + SLOPES[0] * X[:, None] + SLOPES[1] * y)
    assert_plane(tmp_path / "a.npz", rows="x")


def test_matlab_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, array in {"x": X[None], "y": Y[None], "u": GRID}.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=[[65], [66]]).attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_plane(path, variable="u")
    with pytest.raises(InputError, match="expected real numbers"):
        assert_plane(path, variable="note")


def test_octave_text_names_the_option(tmp_path):
    (tmp_path / "a.mat").write_text("# Created by Octave 9\n# name: u\n# type: scalar\n1\n")
    with pytest.raises(InputError, match="save -v7"):
        assert_plane(tmp_path / "a.mat")


def pixels(kind, full):
    return (GRID[::-1] * full).astype(kind)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize(
    ("image", "options"),
    [
        (pixels("f4", 1), {"compression": "zlib"}),
        (pixels("f8", 1), {"compression": "lzw"}),
        (pixels("u4", 2**32 - 1), {}),
        (pixels("u8", 2.0**64 - 1), {}),
        (pixels("i2", 2**15 - 1), {}),
        (~pixels("u2", 65535), {"photometric": "miniswhite"}),
        (np.stack([pixels("u2", 65535)] * 3), {"photometric": "rgb", "planarconfig": "separate"}),
        (np.rot90(pixels("f4", 1)), {"extratags": [(274, "H", 1, 6)]}),
    ],
)
def test_tiff(tmp_path, image, options, byteorder):
    tifffile.imwrite(path := tmp_path / "a.tif", image, byteorder=byteorder, **options)
    assert_plane(path, tolerance=3e-4)


def test_12_bits(tmp_path):
    """Packed by hand, since older versions of imagecodecs can only unpack."""
    image = pixels("u2", 4095)
    bits = (image[..., None] >> np.arange(11, -1, -1) & 1).reshape(len(image), -1)
    tifffile.imwrite(path := tmp_path / "a.tif", np.packbits(bits, axis=1), metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags["ImageWidth"].overwrite(image.shape[1])
        file.pages[0].tags["BitsPerSample"].overwrite(12)
    assert_plane(path, tolerance=1 / 4095)


def test_white_is_zero_at_8_bits(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ~pixels("u1", 255), photometric="miniswhite")
    assert_plane(tmp_path / "a.tif", tolerance=1 / 255)


def test_a_stack_of_images_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 6, 7), "f4"))
    with pytest.raises(InputError, match="several images"):
        assert_plane(tmp_path / "a.tif")


def test_16_bit_transparency_lies_on_white(tmp_path):
    black = np.dstack([np.zeros(GRID.shape, "u2"), ~pixels("u2", 65535)])
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(black))
    assert_plane(tmp_path / "a.png", tolerance=2e-5)


def test_a_square_array_beside_its_axes_is_never_transposed_in_silence(tmp_path):
    y = np.linspace(0, 1, 5)
    values = 0.125 + SLOPES[0] * X + SLOPES[1] * y[:, None]
    np.savez(path := tmp_path / "a.npz", x=X, y=y, u=values)
    with pytest.warns(UserWarning, match='add rows = "x"'):
        assert_plane(path)
    with warnings.catch_warnings(action="error"):
        assert_plane(path, rows="y")
        np.savez(path, x=X[:, None], y=y[None], u=values.T)
        assert_plane(path)


def test_axes_under_other_names_are_not_dropped_in_silence(tmp_path):
    np.savez(path := tmp_path / "a.npz", xs=X, ys=Y, u=GRID)
    with pytest.warns(UserWarning, match="if xs, ys are axes"):
        assert_plane(path, variable="u")


@pytest.mark.parametrize("header", ["y_m,x_m,T", "y/mm,x/mm,T/K", "Y / m,X / m,T"])
def test_a_coordinate_is_known_with_its_unit(tmp_path, header):
    assert_plane(written(tmp_path, rows(header, "{y},{x},{v}")))


def test_columns_that_are_taken_by_position_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="lon, lat, t name no coordinates"):
        assert_plane(written(tmp_path, rows("lon,lat,T", "{x},{y},{v}")))


def test_points_that_paraview_has_masked_are_no_data(tmp_path):
    text = rows('"T","vtkValidPointMask","Points:0","Points:1"', "{v},1,{x},{y}")
    assert_plane(written(tmp_path, text + "\n0,0,0.7,0.5"))


def test_labels_that_name_their_axis_are_coordinates(tmp_path):
    x = np.array([0, 0.2, 0.5, 2])
    values = 0.125 + SLOPES[0] * x[:, None] + SLOPES[1] * Y
    frame = pd.DataFrame(values, [f"x={k}" for k in x], [f"y = {k}" for k in Y])
    assert_plane(written(tmp_path, frame.to_csv()))
    assert_plane(written(tmp_path, frame.T.to_csv()))


def test_points_in_three_lines_are_no_grid(tmp_path):
    np.savetxt(path := tmp_path / "a.txt", np.transpose(POINTS))
    with pytest.raises(InputError, match="save them as columns"):
        assert_plane(path)


def test_the_heading_of_a_series_is_no_value(tmp_path):
    line = Box(4, [[-1, 15]])
    path = written(tmp_path, pd.Series(0.125 + SLOPES[0] * line.points[:, 0]).to_csv(index=False))
    with pytest.raises(InputError, match="header = true"):
        assert_plane(path, line)
    assert_plane(path, line, header=True)


def test_a_wide_gap_between_points_gets_a_warning(tmp_path):
    edge = BOX.bounds[:, 1] * Box(40).points[Box(40).boundary]
    points = np.r_[edge, np.random.default_rng(0).random((50, 2)) / 20]
    np.save(path := tmp_path / "a.npy", np.c_[points, 0.125 + points @ SLOPES[:2]])
    with pytest.warns(UserWarning, match="wide gap"):
        assert_plane(path)


def test_pixels_without_data_are_refused(tmp_path):
    pixels = np.where(GRID > 0.8, -9999, GRID).astype("float32")
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, "-9999", True)])
    with pytest.raises(InputError, match="GDAL_NODATA"):
        assert_plane(path)


def test_a_key_without_effect_gets_a_warning(tmp_path):
    np.save(path := tmp_path / "a.npy", GRID)
    with pytest.warns(UserWarning, match="the key column means nothing"):
        assert_plane(path, column="q")
