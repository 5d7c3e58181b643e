"""A user's model without a `Problem` class. Its NLP is the judge."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError, located
from ssncompare.problems.base import ERROR_LIMIT, RESIDUAL_LIMIT, Problem
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.sample import Sample, checked_weights, norm
from ssncompare.space.scale import ratio, variation

FEASIBILITY = "feasibility"
ZERO = 1e-9
"""A variable below this is 0: no size is known for it, and IPOPT's own tolerance is absolute."""
_CONSTANT = 1e-8
_PICTURES = 4


class _Finding(NamedTuple):
    objective: float
    objective_size: float
    parts: dict[str, float]
    failure: str


class PlainProblem(Problem):
    """`content` is whatever the model's function has built. Solvers and NLPs get that."""

    convex = False

    def __init__(
        self, content: Any, n: int, nlp: Callable[[Any], Any], weights: Callable[[Any], Any] | None
    ) -> None:
        self.content, self.h, self._build, self._weigh = content, 1 / n, nlp, weights
        self._last: tuple[bytes, _Finding] | None = None

    @property
    def unknowns(self) -> int:  # type: ignore[override]
        return len(self._tether.numbers["x0"])

    @property
    def sense(self) -> int:
        return int(self._nlp.sense)

    def objective_size(self) -> float:
        return self._last[1].objective_size if self._last else 0.0

    def objective(self, fields: Fields) -> float:
        return self._finding(fields).objective

    def residual(self, fields: Fields) -> dict[str, float]:
        return self._finding(fields).parts

    def compared(self, fields: Fields) -> Sample:
        return next(iter(self.samples(fields).values()))

    def pictures(self, result: Result) -> list[Panel]:
        arrays = {name: sample.values for name, sample in self.samples(result.fields).items()}
        curves = [Curves(k, "entry", {k: (np.arange(len(v)), v)}) for k, v in arrays.items()]
        return list(curves[:_PICTURES])

    def samples(self, fields: Fields) -> dict[str, Sample]:
        """The fields that are variables of the NLP, without the entries that it does not use."""
        slots, samples = self._nlp.slots, {}
        for name in (name for name in fields if name in slots):
            slot = slots[name]
            counts = (slot.positions >= 0) | slot.fixed
            values = np.where(counts, slot.shaped(name, fields[name]), slot.constants).ravel()
            with located(f"the weights of '{name}'"):
                weights = checked_weights(self._weights.get(name, 1 / values.size), values.size)
                samples[name] = Sample(
                    values,
                    weights,
                    natural_size=norm(np.full(values.size, ZERO / ERROR_LIMIT), weights),
                )
        if not samples:
            raise InputError(
                f"the solver returns {', '.join(fields)}, but the NLP's named variables are "
                f"{', '.join(slots) or 'none'}; give the fields the variables' names"
            )
        return samples

    def remarks(self, fields: Fields) -> list[str]:
        samples, failure = self.samples(fields), self._finding(fields).failure
        notes = {
            "the judge has solved the NLP for": [k for k in self._nlp.slots if k not in samples],
            "the NLP has no variable, and so no check, for": [
                k for k in fields if k not in samples
            ],
            f"below {ZERO:.0e}, and so taken as 0, is": [
                k for k, sample in samples.items() if np.abs(sample.values).max() < ZERO
            ],
            "the judge's own run of IPOPT ended with": [failure] * bool(failure),
        }
        return [f"{words} {', '.join(names)}" for words, names in notes.items() if names]

    @cached_property
    def _nlp(self) -> Any:
        # Imported here, so that a solver's time holds neither CasADi nor IPOPT.
        from ssncompare.nlp.ipopt import as_nlp

        nlp = as_nlp(self._build(self.content))
        self._stacked = nlp.stacked()
        return nlp

    @cached_property
    def _tether(self) -> Any:
        from ssncompare.nlp.tether import Tether

        _ = self._nlp
        return Tether(*self._stacked)

    @cached_property
    def _weights(self) -> Mapping[str, Any]:
        weights = self._weigh(self.content) if self._weigh else {}
        if not isinstance(weights, Mapping):
            raise InputError("weights: the function must return a dict, by the variables' names")
        if stray := [name for name in weights if name not in self._nlp.slots]:
            raise InputError(f"weights: the NLP has no variable '{stray[0]}'")
        return weights

    def _finding(self, fields: Fields) -> _Finding:
        samples = self.samples(fields)
        key = b"".join(name.encode() + sample.values.tobytes() for name, sample in samples.items())
        if self._last is None or self._last[0] != key:
            self._last = key, self._examine(samples)
        return self._last[1]

    def _examine(self, samples: Mapping[str, Sample]) -> _Finding:
        tether, slots = self._tether, self._nlp.slots
        x = tether.numbers["x0"].copy()
        given = np.zeros(len(x), dtype=bool)
        for name, sample in samples.items():
            sent = (positions := slots[name].positions.ravel()) >= 0
            x[positions[sent]], given[positions[sent]] = sample.values[sent], True
        failure = ""
        if not given.all():
            # The first pass finds the other variables' sizes, by which the second is scaled.
            for _ in range(2):
                others, failure = tether.completed(x, given, self._sizes(x))
                x = np.where(given, x, others)
        sizes = self._sizes(x)
        parts = {FEASIBILITY: tether.violation(x, sizes)}
        solution, failure = tether.released(x, given, sizes)
        for name, sample in samples.items():
            values, weights = slots[name].read(solution).ravel(), sample.weights
            spread, level = variation(values, weights), norm(values, weights)
            scale = spread if spread > _CONSTANT * level else level
            if np.abs(values).max() < ZERO:
                scale = sample.natural_size
            moved = np.inf if failure else ratio(norm(sample.values - values, weights), scale)
            parts[f"stationarity in {name}"] = moved * RESIDUAL_LIMIT / ERROR_LIMIT
        return _Finding(
            self.sense * tether.objective(x), tether.typical_change(x, sizes), parts, failure
        )

    def _sizes(self, x: Array) -> Array:
        """For each entry, the range of its variable."""
        sizes = np.full(len(x), _size(x))
        for slot in self._nlp.slots.values():
            if (sent := slot.positions[slot.positions >= 0]).size:
                sizes[sent] = _size(x[sent])
        return sizes


def _size(values: Array) -> float:
    spread, level = float(np.ptp(values)), float(np.abs(values).max())
    return 1.0 if level < ZERO else spread if spread > _CONSTANT * level else level
