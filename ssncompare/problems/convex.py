"""The judge of the convex problems. A problem says where its solution lies; the rest is here."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.judge.certificate import Certificate
from ssncompare.problems.base import ERROR_LIMIT, RESIDUAL_LIMIT, Feasibility, JudgedProblem
from ssncompare.space.sample import norm
from ssncompare.space.scale import ROUNDING, Scale, floor, proved_scale, ratio, variation

DISTANCE = "distance to the solution"

_RESOLUTION = 1e-13


class Enclosure(NamedTuple):
    """The solution's compared field lies within `radius` of `centre`."""

    centre: Array
    radius: float
    proved: bool = True
    """If not, the radius is an estimate."""
    constant: bool = False
    """Whether the problem's structure leaves the solution no variation."""
    certificate: Certificate | None = None


@dataclass(frozen=True)
class Accuracy:
    distance: float
    """A bound on the distance from an answer to the solution."""
    scale: Scale
    proved: bool
    certificate: Certificate | None = None

    @property
    def error(self) -> float:
        return ratio(self.distance, self.scale.size)


class ConvexProblem(JudgedProblem):
    @abstractmethod
    def enclosures(self, fields: Fields) -> Iterator[Enclosure]:
        """What these fields prove about the solution, the cheapest proof first."""

    @property
    @abstractmethod
    def data_size(self) -> float:
        """The norm that the data could give the compared field. It matters only at rest."""

    @property
    @abstractmethod
    def modulus(self) -> float:
        """The objective's modulus of convexity in the compared field."""

    @property
    def resolution(self) -> float:
        """A variation that the rounding of the data may leave of none."""
        return _RESOLUTION * self.data_size

    def measured(self, fields: Fields) -> tuple[Array, Array]:
        """The compared field and its weights, on the nodes that count for its variation."""
        sample = self.compared(fields)
        return sample.values, sample.weights

    def equations(self, fields: Fields) -> dict[str, float]:
        """The relative defects that tie the other fields to the compared one."""
        return {}

    def consistency(self, accuracy: Accuracy) -> dict[str, float]:
        """The relative defects of the checks that the judge makes on its own reasoning."""
        return {}

    def accuracy(self, fields: Fields, enough: float = RESIDUAL_LIMIT) -> Accuracy:
        """The best bound on the error, or the first that is at most `enough`."""
        return self.best_accuracy(fields, self.all_enclosures(fields), enough)

    def best_accuracy(
        self, fields: Fields, enclosures: Iterable[Enclosure], enough: float, *, proof: bool = False
    ) -> Accuracy:
        """With `proof`, no estimate is enough. A proof within the limit beats any estimate."""
        (values, weights), best = self.measured(fields), None
        for centre, radius, proved, constant, certificate in enclosures:
            level = norm(centre, weights)
            size = None if constant else proved_scale(centre, radius, weights, self.resolution)
            scale = floor(level, self.data_size) if size is None else Scale(size)
            distance = norm(values - centre, weights) + radius + ROUNDING * level
            found = Accuracy(float(np.nan_to_num(distance, nan=np.inf)), scale, proved, certificate)
            best = found if best is None else min(best, found, key=rank)
            if best.error <= enough and (best.proved or not proof):
                break
        assert best is not None
        return best

    def residual(self, fields: Fields) -> Any:
        accuracy = self.accuracy(fields)
        return self.parts(fields, accuracy) | self.consistency(accuracy)

    def worst(self, fields: Fields, enough: float) -> float:
        """The largest part of the residual, from the first bound that gives `enough`."""
        accuracy = self.accuracy(fields, enough / RESIDUAL_LIMIT * ERROR_LIMIT)
        return max(self.parts(fields, accuracy).values())

    def infeasibility(self, fields: Fields) -> str | None:
        """Why the constraints cannot be met, if the multipliers in these fields prove it."""
        return None

    def feasibility(self, fields: Fields) -> Feasibility | None:
        return Feasibility(True, "the constraints of this problem can always be met")

    def energy_scale(self, scale: Scale) -> float:
        """What a move by the solution's scale costs: the objective's scale, if that is nearly 0."""
        return self.modulus * max(scale.size, self.data_size if scale.floor else 0.0) ** 2

    def parts(self, fields: Fields, accuracy: Accuracy) -> dict[str, float]:
        """The whole residual, in which the limit on the error corresponds to the common limit."""
        return {DISTANCE: accuracy.error / ERROR_LIMIT * RESIDUAL_LIMIT} | self.equations(fields)

    def beyond_precision(self, fields: Fields, accuracy: Accuracy) -> str | None:
        """Why no answer in double precision would do much better than this one, if so."""
        values, weights = self.measured(fields)
        spread, level = variation(values, weights), norm(values, weights)
        if max(spread, accuracy.distance) < ROUNDING * level / ERROR_LIMIT:
            return (
                f"the solution varies by at most {(spread + accuracy.distance) / level:.0e} of its "
                "level; remove the offset from the data"
            )
        random = np.random.default_rng(0)
        rounded = {
            name: each * (1 + ROUNDING * random.uniform(-1, 1, np.shape(each)))
            for name, each in fields.items()
        }
        shift = abs(self.accuracy(rounded).distance - accuracy.distance)
        if shift > max(0.01 * accuracy.distance, 0.1 * ERROR_LIMIT * spread):
            return (
                "the last digit of its fields moves the bound by more than the limit allows, "
                "as it does where the solution is nearly constant or the data span a wide range"
            )
        return None

    def all_enclosures(self, fields: Fields) -> Iterator[Enclosure]:
        yield from self.enclosures(fields)
        values, weights = self.measured(fields)
        tolerance = ERROR_LIMIT * floor(norm(values, weights), self.data_size or np.inf).size
        if variation(values, weights) <= tolerance:
            yield from self.constant_enclosures(fields)

    def constant_enclosures(self, fields: Fields) -> Iterator[Enclosure]:
        """Those that would prove the solution to be constant, if it is."""
        for resting in self.at_rest(fields):
            yield from self.enclosures(resting)

    def at_rest(self, fields: Fields) -> Iterator[Fields]:
        return iter(())


def rank(accuracy: Accuracy) -> tuple[bool, float, float]:
    """The least is the best."""
    return (
        not (accuracy.proved and accuracy.error <= ERROR_LIMIT),
        accuracy.error,
        accuracy.distance,
    )
