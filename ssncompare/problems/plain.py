"""A user's model without a `Problem` class. Its NLP is the judge."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError, located
from ssncompare.problems.base import ERROR_LIMIT, RESIDUAL_LIMIT, Problem
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.sample import Sample, checked_weights, norm
from ssncompare.space.scale import ROUNDING, apparent_objective_scale, ratio, variation

if TYPE_CHECKING:
    from ssncompare.nlp.derivatives import Derivatives
    from ssncompare.nlp.engines import Termination
    from ssncompare.nlp.minimiser import Minimiser

FEASIBILITY = "feasibility"
UNCHECKED = "the NLP has no variable, and so no check, for"
_CONSTANT, _RESOLVED = 1e-8, 1e-11
"""A variation between these shares of the norm may be real, or the error of IPOPT's own run."""
_PICTURES = 4


class _Finding(NamedTuple):
    objective: float
    objective_size: float
    objective_error: float
    """The distance to the minimiser's objective, relative as in a comparison of two answers."""
    parts: dict[str, float]
    failure: str
    """Why the judge's own run of IPOPT did not finish, if it did not."""
    zero_limits: dict[str, float]
    """The absolute limit on each variable that is 0 in the minimiser."""
    remarks: list[str]
    small_variations: dict[str, float]
    """The scale of each variable that seems constant beside its level, but is not."""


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
        return len(self._derivatives.numbers["x0"])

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
                limit = self._last[1].zero_limits.get(name, 0.0) if self._last else 0.0
                floor = norm(np.full(values.size, limit / ERROR_LIMIT), weights)
                samples[name] = Sample(values, weights, natural_size=floor)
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
        }
        remarks = [f"{words} {', '.join(names)}" for words, names in notes.items() if names]
        for limit in dict.fromkeys(finding.zero_limits.values()):
            names = ", ".join(k for k, each in finding.zero_limits.items() if each == limit)
            remarks.append(
                f"an absolute limit of {limit:.0e} decided, as the solution is 0, in {names}"
            )
        return remarks + finding.remarks

    def small_variation(self, fields: Fields) -> float | None:
        """The scale of the compared field, if that only seems constant beside its level."""
        return self._finding(fields).small_variations.get(next(iter(self.samples(fields))))

    def obstacle_to_judging(self, fields: Fields) -> str:
        failure = self._finding(fields).failure
        return failure and f"the NLP could not judge this answer, so it is undecided: {failure}"

    def shortfall(self, fields: Fields) -> float:
        """How far IPOPT's answer is from one that agrees with any as good; 0 if it is there.

        Two answers agree if each is within half of the limits on their difference.
        """
        finding = self._finding(fields)
        worst = max(*finding.parts.values(), finding.objective_error)
        return 0.0 if worst <= RESIDUAL_LIMIT / 2 else worst

    @cached_property
    def _nlp(self) -> Any:
        # Imported here, so that a solver's time holds neither CasADi nor IPOPT.
        from ssncompare.nlp.ipopt import as_nlp

        nlp = as_nlp(self._build(self.content))
        self._stacked = nlp.stacked()
        return nlp

    @cached_property
    def _derivatives(self) -> "Derivatives":
        from ssncompare.nlp.derivatives import Derivatives

        named = [slot.positions for slot in self._nlp.slots.values()]
        expressions, numbers = self._stacked
        return Derivatives(expressions, numbers, named)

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
            with np.errstate(all="ignore"):
                self._last = key, self._examine(samples)
        return self._last[1]

    def _examine(self, samples: Mapping[str, Sample]) -> _Finding:
        from ssncompare.nlp.minimiser import completed, nearest_minimiser

        nlp = self._derivatives
        x, given = nlp.numbers["x0"].copy(), np.zeros(self.unknowns, dtype=bool)
        for name, sample in samples.items():
            sent = (positions := self._nlp.slots[name].positions.ravel()) >= 0
            x[positions[sent]], given[positions[sent]] = sample.values[sent], True
        x = completed(nlp, x, given)
        minimiser = nearest_minimiser(
            nlp, x, lambda each: max(self._errors(samples, each, {}).values()) <= ERROR_LIMIT
        )
        small = self._small_variations(samples, minimiser)
        errors, limits = self._errors(samples, minimiser, small), minimiser.zero_limits
        ranges = np.maximum(nlp.ranges(x), nlp.ranges(minimiser.x))
        sizes = np.where(limits > 0, limits / RESIDUAL_LIMIT, np.where(ranges > 0, ranges, 1.0))
        usable = nlp.is_defined_at(x) and nlp.violation(x, sizes) <= RESIDUAL_LIMIT / 2
        if minimiser.failure is None and not usable:
            # The solver is not to blame for the judge's error in the missing variables.
            candidates = np.where(given, x, minimiser.x), x
            x = min(candidates, key=lambda each: nlp.violation(each, sizes))
        parts = {FEASIBILITY: nlp.violation(x, sizes)}
        for name, error in errors.items():
            error = np.inf if minimiser.failure else error
            parts[f"stationarity in {name}"] = error * RESIDUAL_LIMIT / ERROR_LIMIT

        objective, least = nlp.objective(x), nlp.objective(minimiser.x)
        size = nlp.change_by_doubling(np.where(limits > 0, limits / ERROR_LIMIT, x))
        zero_limits = {
            name: limit for name in samples if (limit := self._largest_in(name, limits)) > 0
        }
        return _Finding(
            self.sense * objective,
            size,
            ratio(abs(objective - least), apparent_objective_scale(least, size)),
            parts,
            _explained(minimiser.failure) if minimiser.failure else "",
            zero_limits,
            self._remarks_on(x, minimiser, errors),
            small,
        )

    def _small_variations(
        self, samples: Mapping[str, Sample], minimiser: "Minimiser"
    ) -> dict[str, float]:
        """A small variation on a large offset is real if further runs of IPOPT agree on it."""
        from ssncompare.nlp.minimiser import found_again

        def is_doubtful(name: str, x: Array) -> bool:
            values, weights = self._nlp.slots[name].read(x).ravel(), samples[name].weights
            share = ratio(variation(values, weights), norm(values, weights))
            return _RESOLVED < share <= _CONSTANT

        nonzero = (name for name in samples if not self._largest_in(name, minimiser.zero_limits))
        doubtful = [name for name in nonzero if is_doubtful(name, minimiser.x)]
        if minimiser.failure or not doubtful:
            return {}
        # The first run was scaled by the answer, which may be far from the minimiser.
        second = found_again(self._derivatives, minimiser.x)
        third = found_again(self._derivatives, second)
        scales = {}
        for name in doubtful:
            slot, weights = self._nlp.slots[name], samples[name].weights
            values = slot.read(second).ravel()
            spread, level = variation(values, weights), norm(values, weights)
            noise = norm(slot.read(third).ravel() - values, weights)
            if is_doubtful(name, second) and noise <= 1e-3 * spread:
                scales[name] = max(spread, (10 * noise + ROUNDING * level) / ERROR_LIMIT)
        return scales

    def _errors(
        self, samples: Mapping[str, Sample], minimiser: "Minimiser", small: Mapping[str, float]
    ) -> dict[str, float]:
        """The distance of each variable to the minimiser, relative to that one's variation."""
        errors, limits = {}, minimiser.zero_limits
        for name, sample in samples.items():
            values, weights = self._nlp.slots[name].read(minimiser.x).ravel(), sample.weights
            spread, level = variation(values, weights), norm(values, weights)
            scale = spread if spread > _CONSTANT * level else small.get(name, level)
            if limit := self._largest_in(name, limits):
                scale = norm(np.full(values.size, limit / ERROR_LIMIT), weights)
            error = ratio(norm(sample.values - values, weights), scale)
            errors[name] = float(np.nan_to_num(error, nan=np.inf))
        return errors

    def _largest_in(self, name: str, values: Array) -> float:
        positions = self._nlp.slots[name].positions
        return float(values[positions[positions >= 0]].max(initial=0.0))

    def _remarks_on(self, x: Array, minimiser: "Minimiser", errors: dict[str, float]) -> list[str]:
        if minimiser.failure:
            return []
        if not minimiser.unique:
            return ["the minimiser is not unique, so the nearest one has served to judge"]
        if errors[worst := max(errors, key=lambda name: errors[name])] <= ERROR_LIMIT:
            return []
        remarks = [
            f"IPOPT, started beside this answer, ends at a minimiser whose {worst} differs by "
            f"{errors[worst]:.1e} of its variation (limit {ERROR_LIMIT:.0e})"
        ]
        step = minimiser.x - x
        slope, curvature = self._derivatives.slope_and_curvature(x, step)
        if curvature < -1e3 * abs(slope):
            remarks.append("the answer is a local maximum or a saddle point")
        return remarks


def _explained(failure: "Termination") -> str:
    if failure.reason == "Invalid_Number_Detected":
        return f"its own run of IPOPT ended with {failure.description}"
    return (
        f"its own run of IPOPT ended with '{failure.description}'. The usual causes are an abs, "
        "a max or a norm, which further variables should state, and an NLP that is infeasible, "
        "unbounded, or too ill-conditioned for double precision"
    )
