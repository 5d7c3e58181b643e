"""The two files of a `Command`: the problem's arrays, and the program's answer."""

import dataclasses
import numbers
import zipfile
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from ssncompare.errors import InputError
from ssncompare.result import Result, Status, Step, real_part
from ssncompare.statement.users import Stated

_OF_BUILT_IN = ("load", "space.points", "operator.stiffness", "operator.weights")
_DEEPEST_NESTING = 6
_RESULT_COUNTS = ("outer_iterations", "coarse_iterations", "linear_iterations")
_WORK_COUNTS = ("factorisations", "operator_solves")


def write_input(path: Path, problem: Any) -> list[str]:
    """Write a .mat or an .npz file. Returns the names of the entries that it cannot hold."""
    members, arrays, left_out = _members(problem), dict[str, Any](), list[str]()
    built_in = type(problem).__module__.startswith("ssncompare.problems.")
    if "operator" in members and "space" in members:
        for place in _OF_BUILT_IN:
            if hasattr(problem, place.partition(".")[0]):
                members.setdefault(place.rpartition(".")[2], attrgetter(place)(problem))
    if built_in:  # Its other attributes are machinery, and no data of the user's.
        members = {name: value for name, value in members.items() if _array(value) is not None}
    if isinstance(problem, Stated):  # `exported_arrays` has these two in full.
        members = {
            name: value
            for name, value in members.items()
            if value is not None and name not in ("statement", "terms")
        }
    if callable(getattr(problem, "exported_arrays", None)):
        if not isinstance(exported := problem.exported_arrays(), Mapping):
            raise InputError("exported_arrays: the method must return a dict of arrays by name")
        members |= _members(exported)
    _collect(members, arrays, left_out, depth=0)
    if path.suffix == ".mat":
        left_out += _write_mat(path, arrays)
    else:
        left_out += _write_npz(path, arrays)
    return left_out


def _members(value: Any) -> dict[str, Any]:
    """The public entries of a dict, the items of a tuple, or the attributes of an object."""
    if isinstance(value, Mapping):
        members = dict(value)
    elif hasattr(value, "_asdict"):
        members = value._asdict()
    elif isinstance(value, list | tuple):
        members = {f"item{number}": item for number, item in enumerate(value, 1)}
    elif _array(value) is not None:
        members = {"item1": value}
    else:
        members = dict(getattr(value, "__dict__", {}))
        for kind in type(value).__mro__:
            slots = vars(kind).get("__slots__", ())
            names = [slots] if isinstance(slots, str) else slots
            members |= {name: getattr(value, name) for name in names if hasattr(value, name)}
    return {str(name): entry for name, entry in members.items() if not str(name).startswith("_")}


def _collect(
    members: Mapping[str, Any], arrays: dict[str, Any], left_out: list[str], depth: int
) -> None:
    """Arrays come before containers, so that `a_b` keeps its name beside an entry b of `a`."""
    containers = {}
    for name, value in members.items():
        if (array := _array(value)) is not None and name not in arrays:
            arrays[name] = array
            if _is_table(value):
                containers[name] = value
        elif array is None and _is_container(value) and depth < _DEEPEST_NESTING:
            containers[name] = value
        else:
            left_out.append(name)
    for name, value in containers.items():
        parts = dict(value.items()) if _is_table(value) else _members(value)
        _collect(
            {f"{name}_{key}": part for key, part in parts.items()}, arrays, left_out, depth + 1
        )


def _is_table(value: Any) -> bool:
    return _is_pandas(value) and hasattr(value, "columns")


def _is_pandas(value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)


def _is_container(value: Any) -> bool:
    plain = isinstance(value, Mapping | list | tuple | SimpleNamespace)
    return plain or _is_table(value) or dataclasses.is_dataclass(type(value))


def _array(value: Any) -> Any:
    """The value as a dense or sparse array of numbers, or as a text. None if it is neither."""
    if sparse.issparse(value):
        # MATLAB's format allows an entry only once, and assembly leaves one for each cell.
        matrix = sparse.coo_array(value, copy=True)
        matrix.sum_duplicates()
        return matrix
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf" and value.mask.any():
        return np.where(value.mask, np.nan, value.data)
    if isinstance(value, str):
        return np.asarray(str(value))
    if not (
        isinstance(value, numbers.Number | list | tuple | range) or hasattr(value, "__array__")
    ):
        return None
    try:
        array = np.asarray(value)
        if array.dtype == object and _is_pandas(value):
            array = value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        elif array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
            array = array.astype(float)
    except (ValueError, TypeError):  # A ragged list is no array, and neither is a column of text.
        return None
    return array if array.dtype.kind in "biufc" else None


def _write_mat(path: Path, arrays: Mapping[str, Any]) -> list[str]:
    unnamed = [name for name in arrays if not name or max(map(ord, name)) > 255]
    # MATLAB rounds any arithmetic that has an integer in it.
    doubles = {
        name: array.astype(float) if array.dtype.kind in "iu" else array
        for name, array in arrays.items()
        if name not in unnamed
    }
    scipy.io.savemat(path, doubles, oned_as="column")
    return unnamed


def _write_npz(path: Path, arrays: Mapping[str, Any]) -> list[str]:
    dense = {name: array for name, array in arrays.items() if not sparse.issparse(array)}
    parts = {
        f"{name}_{part}": np.asarray(getattr(matrix, part))
        for name, matrix in arrays.items()
        if name not in dense
        for part in ("row", "col", "data", "shape")
    }
    # `np.savez` would take an array called `file` for its own argument.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in (dense | parts).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return [name for name in dense if name in parts]


def read_output(path: Path) -> Result:
    """The program's answer. Its message names whatever in the file was of no use."""
    stored = _load(path)
    residuals = _real("history", stored.pop("history", [])).ravel().tolist()
    if not np.size(stored.get("iterations", [])):
        stored.pop("iterations", None)
    if "iterations" not in stored and not residuals:
        raise InputError("it has neither `iterations` nor `history`")
    iterations = _count("iterations", stored.pop("iterations", len(residuals) - 1))
    if (status := str(stored.pop("status", Status.CONVERGED))) not in list(Status):
        raise InputError(f"its `status` is '{status}', and not one of {', '.join(Status)}")
    history = [Step(number, residual) for number, residual in enumerate(residuals)]
    result = Result({}, iterations, Status(status), history=history)
    notes = [str(stored.pop("message"))] if np.size(stored.get("message", [])) else []
    stored.pop("message", None)
    unused = []
    for name, value in stored.items():
        count = name.removeprefix("counts_")
        if count in _RESULT_COUNTS:
            setattr(result, count, _count(name, value))
        elif count in _WORK_COUNTS or count != name:
            result.counts[count] = _count(name, value)
        elif sparse.issparse(value) or np.asarray(value).dtype.kind in "biufc":
            result.fields[name] = _real(name, value)
        else:
            unused.append(name)
    if unused:
        notes.append(f"these outputs hold no numbers, and were not used: {', '.join(unused)}")
    if whole := [k for k, v in result.fields.items() if v.size == 1 and v.item().is_integer()]:
        notes.append(
            f"these outputs were taken as fields: {', '.join(whole)} "
            f"(if {whole[0]} is a count, save it as counts_{whole[0]})"
        )
    result.message = "; ".join(notes)
    return result


def _load(path: Path) -> dict[str, Any]:
    if path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    stored = scipy.io.loadmat(path, simplify_cells=True)
    if isinstance(stored.get("counts"), dict):
        stored |= {f"counts_{name}": value for name, value in stored.pop("counts").items()}
    return {name: value for name, value in stored.items() if not name.startswith("__")}


def _real(name: str, value: Any) -> Any:
    array = value.toarray().squeeze() if sparse.issparse(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"its `{name}` is not made of numbers")
    return np.asarray(real_part(f"its `{name}`", array), dtype=float)


def _count(name: str, value: Any) -> int:
    """A vector holds a count for each step or stage, and stands for their sum."""
    counts = _real(name, value).ravel().tolist()
    if wrong := [count for count in counts if count < 0 or not count.is_integer()]:
        raise InputError(f"its `{name}` must be a whole number from 0, not {wrong[0]:g}")
    return int(sum(counts))
