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
UNCHECKED = "the NLP has no variable, and so no check, for"
ZERO = 1e-6
"""The limit on a variable that should be 0. It has no size, and IPOPT itself gets no nearer."""
_VANISHED = 3e-3
"""The share of such a variable that the judge's spring may keep."""
_LOOKS = 3
_SMALL = 1e-3
_CONSTANT = 1e-8
_PICTURES = 4


class _Finding(NamedTuple):
    objective: float
    objective_size: float
    parts: dict[str, float]
    failure: str
    zeros: list[str]
    flat: bool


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
                floor = norm(np.full(values.size, ZERO / ERROR_LIMIT), weights)
                zero = self._last is not None and name in self._last[1].zeros
                samples[name] = Sample(values, weights, natural_size=floor * zero)
        if not samples:
            raise InputError(
                f"the solver returns {', '.join(fields)}, but the NLP's named variables are "
                f"{', '.join(slots) or 'none'}; give the fields the variables' names"
            )
        return samples

    def remarks(self, fields: Fields) -> list[str]:
        samples, finding = self.samples(fields), self._finding(fields)
        notes = {
            "the judge has solved the NLP for": [k for k in self._nlp.slots if k not in samples],
            UNCHECKED: [k for k in fields if k not in samples],
            f"an absolute limit of {ZERO:.0e} decided, as the solution is 0, in": finding.zeros,
        }
        remarks = [f"{words} {', '.join(names)}" for words, names in notes.items() if names]
        small = [
            k for k, s in samples.items() if _level(s.values) < _SMALL and k not in finding.zeros
        ]
        if small and max(finding.parts.values()) > RESIDUAL_LIMIT:
            remarks.append(
                f"{small[0]} is below {_SMALL:.0e}: rescale it, as IPOPT needs values near 1"
            )
        if finding.flat:
            remarks.append(
                "the objective has no curvature in some direction; only its slope counts"
            )
        return remarks

    def obstacle_to_judging(self, fields: Fields) -> str:
        failure = self._finding(fields).failure
        return failure and (
            f"the NLP could not judge this answer: its own run of IPOPT ended with '{failure}'. "
            "IPOPT needs two derivatives, so state abs or max by further variables"
        )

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
        sizes, levels = self._sizes(x), self._per_variable(x, _level)
        for _ in range(_LOOKS):
            softness = tether.softness(x, given, sizes)
            solution, failure = tether.released(x, given, sizes, softness)
            reached = self._per_variable(solution, _level)
            zero = (np.maximum(levels, reached) < ZERO) & (
                reached <= _VANISHED * np.maximum(sizes, levels)
            )
            # A variable of zeros has no size. If it moves, that gives one by which to look again.
            if not (resized := zero & (levels == 0) & (reached > 0)).any():
                break
            sizes = np.where(resized, reached, sizes)
        # Beside a variable that is 0, those that the judge has solved for may be IPOPT's noise.
        negligible = zero | (~given & (levels < ZERO) & zero[given].any())
        if negligible.any():
            sizes = np.where(negligible, ZERO / RESIDUAL_LIMIT, sizes)
            softness = tether.softness(x, given, sizes)
        parts = {FEASIBILITY: tether.violation(x, sizes)}
        zeros = []
        for name, sample in samples.items():
            values, weights = slots[name].read(solution).ravel(), sample.weights
            spread, level = variation(values, weights), norm(values, weights)
            scale = spread if spread > _CONSTANT * level else level
            if zero[(positions := slots[name].positions)[positions >= 0]].any():
                scale = norm(np.full(values.size, ZERO / ERROR_LIMIT), weights)
                zeros.append(name)
            moved = np.inf if failure else ratio(norm(sample.values - values, weights), scale)
            parts[f"stationarity in {name}"] = moved * RESIDUAL_LIMIT / ERROR_LIMIT
        change = softness.typical * min(1.0, softness.least * given.sum())
        objective = self.sense * tether.objective(x)
        return _Finding(objective, change, parts, failure, zeros, softness.flat)

    def _sizes(self, x: Array) -> Array:
        return self._per_variable(x, _size)

    def _per_variable(self, x: Array, measure: Callable[[Array], float]) -> Array:
        """For each entry, a measure of its whole variable."""
        sizes = np.full(len(x), measure(x))
        for slot in self._nlp.slots.values():
            if (sent := slot.positions[slot.positions >= 0]).size:
                sizes[sent] = measure(x[sent])
        return sizes


def _level(values: Array) -> float:
    return float(np.abs(values).max())


def _size(values: Array) -> float:
    spread, level = float(np.ptp(values)), _level(values)
    return spread if spread > _CONSTANT * level else level or 1.0
