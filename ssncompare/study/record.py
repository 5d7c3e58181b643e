"""All that one run leaves behind, and its file: JSON and arrays in an .npz, never a pickle."""

import dataclasses
import io
import json
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.result import Status, Step
from ssncompare.space.interpolant import Interpolant
from ssncompare.space.panels import Curves, Map, Panel
from ssncompare.space.sample import Sample

_CLASSES = {kind.__name__: kind for kind in (Step, Sample, Map, Curves, Interpolant)}


@dataclass
class Record:
    row: dict[str, Any]
    """The columns of runs.csv that need no other run."""
    history: list[Step] = field(default_factory=list)
    sample: Sample | None = None
    convex: bool = True
    panels: list[Panel] = field(default_factory=list)
    fingerprint: str = ""
    fields: dict[str, Sample] = field(default_factory=dict)
    """All that the solver returned, where a user's code takes part."""
    judge: str = "built-in"
    """Or `own`, for a user's `residual`; or `nlp`, where the sides are compared in all `fields`."""
    feasible: bool = False
    """Whether the answer is known to meet the NLP's constraints."""
    sense: int = 1
    """−1 if the objective is to be maximised."""
    restored: bool = False
    """Whether it was made from the tables, and so has no answer to compare or to resume from."""
    picture_fault: str = ""
    """Why an accepted answer has no `panels`, if a fault prevented them."""
    errors: list[dict[str, Any]] = field(default_factory=list)
    """The `field`, `norm`, `error` and `reference` of each error that needs no other run."""
    functions: dict[str, Interpolant] = field(default_factory=dict)
    """The fields to compare with the finest grid's, where no exact solution is known."""
    ran_a_program: bool = False
    """Whether a `Command` took part."""
    own_counts: list[str] = field(default_factory=list)
    """The columns of `row` that a user's solver has given as its `counts`."""
    scalars: list[str] = field(default_factory=list)
    """The columns of `row` that describe the solution, and so are no counts even if whole."""
    answer: dict[str, Any] = field(default_factory=dict)
    """The fields and `points` as a `Solution` has them, unless they are too large to keep."""

    @classmethod
    def failure(cls, status: Status, message: str, **columns: Any) -> "Record":
        return cls({"status": str(status), "message": message, **columns})

    @property
    def key(self) -> tuple[str, str, str, int]:
        return self.row["model"], self.row["parameters"], self.row["solver"], self.row["n"]

    @property
    def converged(self) -> bool:
        return self.row["status"] == Status.CONVERGED

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}
        text = json.dumps(_encode(vars(self), arrays), default=str)
        buffer = io.BytesIO()
        np.savez(buffer, record=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def read(cls, file: BinaryIO) -> "Record":
        with np.load(file, allow_pickle=False) as arrays:

            def decode(table: dict[str, Any]) -> Any:
                if "$array" in table:
                    return arrays[table["$array"]]
                if "$sparse" in table:
                    return sparse.csr_array(tuple(table["$sparse"]), shape=tuple(table["shape"]))
                if table.get("$class") == "Sample":
                    # As stored: release 1 took weights that a new sample would refuse.
                    sample = object.__new__(_CLASSES[table.pop("$class")])
                    vars(sample).update(table)
                    return sample
                return _CLASSES[table.pop("$class")](**table) if "$class" in table else table

            return cls(**json.loads(arrays["record"].tobytes(), object_hook=decode))


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        arrays[name := f"array{len(arrays)}"] = value
        return {"$array": name}
    if sparse.issparse(value):
        parts = value.data, value.indices, value.indptr
        return {"$sparse": _encode(parts, arrays), "shape": value.shape}
    if isinstance(value, np.ndarray | np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        return {"$class": type(value).__name__, **_encode(vars(value), arrays)}
    if isinstance(value, dict):
        return {key: _encode(entry, arrays) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(entry, arrays) for entry in value]
    return value
