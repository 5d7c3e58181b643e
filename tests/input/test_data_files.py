import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

from ssncompare import Box, Disc, InputError
from ssncompare.model.files.datafile import DataFile

BOX = Box(6, [[0, 2], [0, 1]])
EXPECTED = 1.25 + BOX.points @ [0.5, -3]
X, Y = np.linspace(0, 2, 5), np.linspace(0, 1, 3)
GRID = 1.25 + 0.5 * X - 3 * Y[:, None]
ROWS = [(float(x), float(y), float(1.25 + 0.5 * x - 3 * y)) for x in X for y in Y]
CLEAN = "x,y,value\n" + "".join(f"{x},{y},{v}\n" for x, y, v in ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def values(path, space=BOX, **options):
    file = DataFile.read({"file": path.name, **options}, path.parent)
    return file.interpolate(space.points, space.bounds)


def written(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": ("Température à 20 °C\n" + GERMAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "semicolons": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "headings": CLEAN.replace("x,y,value", " X [m] , Y (m),Value "),
    "other name": CLEAN.replace("value", "temperature"),
    "value called z": CLEAN.replace("value", "z"),
    "units row": CLEAN.replace("value\n", "value\nm,m,K\n"),
    "title": "Run 7, measured in 2024\n\n" + CLEAN,
    "padded title": "Measurements,,\n,,\n" + CLEAN + ",,\n",
    "commented header": "# " + CLEAN,
    "no header": CLEAN.split("\n", 1)[1],
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "unicode minus": CLEAN.replace("-", "−"),
    "fortran": "x y value\n"
    + "".join(f"{x:.3E} {y:.3E} {v:.3E}\n" for x, y, v in ROWS).replace("E", "D"),
    "reordered": "value,y,x\n" + "".join(f"{v},{y},{x}\n" for x, y, v in ROWS[::-1]),
    "index column": ",x,y,value\n"
    + "".join(f"{i},{x},{y},{v}\n" for i, (x, y, v) in enumerate(ROWS)),
    "labels": "x,y,value,site\n" + "".join(f"{x},{y},{v},north\n" for x, y, v in ROWS),
    "zero z": "x,y,z,value\n" + "".join(f"{x},{y},0,{v}\n" for x, y, v in ROWS),
    "grid": "\n".join(",".join(map(str, row)) for row in GRID),
    "grid with title": "A grid\n" + "\n".join(";".join(map(str, row)) for row in GRID),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_text_however_it_was_saved(tmp_path, name):
    np.testing.assert_allclose(values(written(tmp_path, SAME_AS_CLEAN[name])), EXPECTED, atol=1e-14)


def save_sheet(path, rows, corner=(0, 0)):
    book = openpyxl.Workbook()
    for i, row in enumerate(rows, 1):
        for j, cell in enumerate(row, 1):
            book.active.cell(i + corner[0], j + corner[1], cell)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("grid.npy", lambda path: np.save(path, GRID)),
        ("rows.npy", lambda path: np.save(path, ROWS)),
        ("grid.npz", lambda path: np.savez(path, anything=GRID)),
        ("axes.npz", lambda path: np.savez(path, x=X, y=Y, value=GRID)),
        ("transposed.npz", lambda path: np.savez(path, x=X, y=Y, value=GRID.T)),
        ("grid.mat", lambda path: scipy.io.savemat(path, {"Z": GRID})),
        ("axes.mat", lambda path: scipy.io.savemat(path, {"X": X, "Y": Y, "Z": GRID})),
        ("grid.xlsx", lambda path: save_sheet(path, GRID.tolist())),
        (
            "rows.xlsx",
            lambda path: save_sheet(path, [["Title"], [], ["X", "Y", "T"], *ROWS], (1, 2)),
        ),
    ],
)
def test_binary_formats(tmp_path, name, save):
    save(tmp_path / name)
    np.testing.assert_allclose(values(tmp_path / name), EXPECTED, atol=1e-14)


@pytest.mark.parametrize(("rows", "grid"), [("x", GRID.T), ("-y", GRID[::-1])])
def test_the_orientation_of_a_grid_can_be_named(tmp_path, rows, grid):
    np.save(tmp_path / "grid.npy", grid)
    np.testing.assert_allclose(values(tmp_path / "grid.npy", rows=rows), EXPECTED, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("grey.png", np.array([[255, 255], [0, 0]], np.uint8)),
        ("deep.png", np.array([[65535, 65535], [0, 0]], np.uint16)),
        ("colour.tiff", np.array([[[255] * 3] * 2, [[0] * 3] * 2], np.uint8)),
        ("clear.png", np.array([[[0] * 4] * 2, [[0, 0, 0, 255]] * 2], np.uint8)),
    ],
)
def test_the_top_of_an_image_is_the_greatest_y(tmp_path, name, pixels):
    Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_allclose(values(tmp_path / name), BOX.points[:, 1], atol=1e-14)


def test_scattered_points_on_a_disc_serve_a_finer_disc(tmp_path):
    points, fine = Disc(10).points, Disc(24)
    np.save(tmp_path / "disc.npy", np.column_stack([points, points[:, 0]]))
    np.testing.assert_allclose(values(tmp_path / "disc.npy", fine), fine.points[:, 0], atol=0.15)


def test_one_dimension(tmp_path):
    line = Box(4, [[0, 1]])
    for text in ("0.5\n1.5\n", "value\n0,5\n1,5\n", "x,value\n1,1.5\n0,0.5\n", "0.5 1.0 1.5"):
        np.testing.assert_allclose(values(written(tmp_path, text), line), 0.5 + line.points[:, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.5,0.5,0.0", "0.5,0.5,"), "line 6, column 3: a value is missing"),
        (CLEAN.replace("0.5,0.5,0.0", "0.5,0.5,#N/A"), "line 6, column 3: '#N/A' is not a number"),
        (CLEAN.replace("0.0,0.0,1.25", "0.0,0.0,NaN"), "line 2, column 3"),
        (CLEAN.replace("0.5,0.5,0.0", "0.5,0.5,0,0"), "line 6 has 4 values"),
        (CLEAN.replace("0.5,0.5,0.0\n", ""), "gap at x = 0.5, y = 0.5"),
        (CLEAN + "0.5,0.5,9\n", "two different values at x = 0.5, y = 0.5"),
        (CLEAN.replace("2.0,", "1.6,"), "do not cover the domain: x = 2"),
        (GERMAN.replace("1,25", "1.25"), "use one decimal mark"),
        ("x;y;value\n0;0;1,234\n2;0;1\n0;1;1\n2;1;1", "line 2: '1,234' may have"),
        ("0,5\n1,5\n", "one number or two"),
        ("0,1,2,3\n5,5,5,5\n6,6,6,6", "may number the columns"),
        ("7,8,9\n7,9,9\n8,8,9\n8,9,9", 'add layout = "grid"'),
        ("1.5,2.5,3.5,4.5\n1.5,2.5,3.5\n1.5,2.5,3.5,4.5", "line 2, column 4: a value is missing"),
        ("x,y,a,b\n0,0,1,1\n2,0,1,2\n0,1,1,3\n2,1,1,4", "one column of values"),
        ("x,value\n0,1\n2,1\n", "no column 'y'"),
        ("nothing here", "no numbers"),
        (b"\x89\x00\x01\x00\x00\x00\xff", "not text"),
    ],
)
def test_nothing_is_misread_silently(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as error:
        values(written(tmp_path, text))
    assert "data.csv" in str(error.value)


def test_options_settle_what_is_ambiguous(tmp_path):
    path = written(tmp_path, "x;y;a;b\n0;0;1,234;0\n2;0;1,234;0\n0;1;1,234;0\n2;1;1,234;0")
    assert values(path, column="a", decimal=",") == pytest.approx(1.234)
    assert values(path, column="a", decimal=".") == pytest.approx(1234)
    assert values(written(tmp_path, "0,1,2,3\n5,5,5,5\n5,5,5,5"), header=True) == pytest.approx(5)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.array([Trap(tmp_path / "sprung")]))
    with pytest.raises(InputError, match="pickled"):
        values(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.png", "a.xlsx", "a.pkl"])
def test_a_damaged_file_is_named(tmp_path, name):
    with pytest.raises(InputError, match=name):
        values(written(tmp_path, b"not what it says", name))


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(1 << 29)
    with pytest.raises(InputError, match="the limit is 256 MiB"):
        values(tmp_path / "huge.csv")


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 5)), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from("eED"),
)
def test_any_table_in_any_dialect_reads_back_exactly(
    tmp_path_factory, matrix, marks, encoding, newline, exponent
):
    def cell(value):
        return f"{value:.17e}".replace("e", exponent).replace(".", marks[1])

    text = newline.join(["Größe", *(marks[0].join(map(cell, row)) for row in matrix)])
    path = written(tmp_path_factory.getbasetemp(), text.encode(encoding))
    np.testing.assert_array_equal(DataFile.read({"file": path.name}, path.parent).matrix(), matrix)


@given(st.text('xy0123.,;-e"#\n\t ', max_size=60))
def test_any_text_gives_finite_values_or_a_clear_error(tmp_path_factory, text):
    try:
        assert np.isfinite(values(written(tmp_path_factory.getbasetemp(), text))).all()
    except InputError as error:
        assert "data.csv" in str(error)
