"""Arrays as NumPy and MATLAB save them. Nothing is ever unpickled."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.errors import InputError, suggestion
from ssncompare.model.files.numbers import BESIDE, FileOptions, Numbers, real, require_modest
from ssncompare.model.text import require_modest_archive

_AS_FROM_MESHGRID = (
    'its rows are taken to run along y, as from meshgrid; confirm that with rows = "y", '
    f'or for ndgrid and indexing="ij" add rows = "x", {BESIDE}'
)


def read_arrays(path: Path, options: FileOptions) -> Numbers:
    if path.suffix.lower() == ".npy":
        return Numbers(real(np.load(path, mmap_mode="r", allow_pickle=False)))
    if path.suffix.lower() == ".npz":
        require_modest_archive(path)
        with np.load(path, allow_pickle=False) as archive:
            return _choose(archive, options)
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF")):
        raise InputError("it is in a format of Octave's own; write it with save -v7")
    if head.startswith(b"MATLAB 7.3"):
        return _choose(_hdf5_variables(path), options)
    from scipy.io import loadmat, whosmat

    for _, shape, _ in whosmat(path):
        require_modest(shape)
    return _choose({k: v for k, v in loadmat(path).items() if k[:2] != "__"}, options)


def _hdf5_variables(path: Path) -> dict[str, Any]:
    """Those of MATLAB's format 7.3, which stores each array transposed."""
    import h5py

    def numbers(node: Any) -> Any:
        if node.external or node.is_virtual:
            raise InputError(f"the variable {node.name} lies in another file")
        require_modest(node.shape)
        return np.asarray(node[()]).T

    def variable(node: Any) -> Any:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        if "MATLAB_sparse" in node.attrs and "data" in node:
            data, rows, starts = (numbers(node[part]) for part in ("data", "ir", "jc"))
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return sparse.csc_array((data, rows, starts), shape=shape)
        numeric = kind in ("double", "single", "logical") or "int" in kind
        if numeric and isinstance(node, h5py.Dataset) and not node.attrs.get("MATLAB_empty"):
            return numbers(node)
        return np.array([], dtype=object)

    with h5py.File(path, "r") as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        return {name: variable(file[name]) for name in own if not name.startswith("#")}


def _choose(arrays: Mapping[str, Any], options: FileOptions) -> Numbers:
    """The one array, or the one beside coordinates x, y and z."""
    variable = options.variable
    if variable is not None and variable not in arrays:
        raise InputError(f"it has no variable '{variable}'; {suggestion(variable, arrays)}")
    axes = sorted((name for name in arrays if name.lower() in ("x", "y", "z")), key=str.lower)
    others = [variable] if variable else [name for name in arrays if name not in axes] or axes[-1:]
    if len(others) != 1:
        raise InputError(f'it holds {", ".join(arrays) or "nothing"}; add variable = "…" to choose')
    values = real(arrays[others[0]])
    axes = [name for name in axes if name != others[0]]
    if not axes or axes[0].lower() != "x":
        return Numbers(values, assumptions=_unused_axes(arrays, others[0], values))
    if len(names := "".join(axes).lower()) > len(set(names)):
        raise InputError(f"it holds the coordinates {', '.join(axes)}; keep one for each axis")
    coordinates = [real(arrays[name]) for name in axes]
    if any(axis.size != values.size for axis in coordinates):
        order, *other_orders = _orders(names, coordinates, values, options)
        if other_orders and len(names) == 3:
            raise InputError(
                f"its shape {values.shape} does not show which index belongs to which axis; add "
                f'order = "yxz" for meshgrid, "xyz" for ndgrid or indexing="ij", or "zyx", {BESIDE}'
            )
        numbers = Numbers.on_axes([axis.ravel() for axis in coordinates], values, order)
        numbers.assumptions = [_AS_FROM_MESHGRID] * bool(other_orders)
        return numbers
    shapes = {axis.squeeze().shape for axis in coordinates if axis.squeeze().ndim > 1}
    if shapes - {values.squeeze().shape} and values.squeeze().ndim > 1:
        raise InputError(f"its values have the shape {values.shape}, its coordinates {min(shapes)}")
    return Numbers.at(coordinates, values, names)


def _unused_axes(arrays: Mapping[str, Any], chosen: str, values: Array) -> list[str]:
    lengths = set(values.shape) - {1}
    shapes = {name: np.shape(arrays[name]) for name in arrays if name != chosen}
    names = [k for k, shape in shapes.items() if np.prod(shape) == max(shape or [0]) in lengths]
    note = f"it is taken to span the domain; if {', '.join(names)} are axes, call them x, y, z"
    return [note] if len(names) >= len(values.squeeze().shape) > 0 else []


def _orders(names: str, axes: list[Array], values: Array, options: FileOptions) -> list[str]:
    """The axis of each index, and any other readings that fit and give other values."""
    lengths = {name: axis.size for name, axis in zip(names, axes, strict=True)}
    asked = options.order or {"x": "xyz", "y": "zyx"}.get(options.rows or "")
    along = {int(np.argmax(axis.shape)): name for name, axis in zip(names, axes, strict=True)}
    if not asked and len(along) == len(axes) and all(axis.ndim == len(axes) for axis in axes):
        asked = "".join(along[index] for index in sorted(along))  # They are shaped to broadcast.
    orders = ["".join(k for k in order if k in names) for order in ("zyx", "yxz", "xyz")]
    orders = ["".join(k for k in asked if k in names)] if asked else orders
    fitting = [order for order in orders if values.shape == tuple(lengths[k] for k in order)]
    if not fitting:
        raise InputError(
            f"its values have the shape {values.shape}, "
            f"and its coordinates the lengths {tuple(lengths.values())}"
        )
    first, *others = (values.transpose([order.index(k) for k in names]) for order in fitting)
    return fitting[:1] if all(np.array_equal(first, other) for other in others) else fitting
