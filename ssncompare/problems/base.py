"""What the harness needs of a problem, be it built in or a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from ssncompare.arrays import Fields
from ssncompare.result import Result
from ssncompare.space.panels import Panel
from ssncompare.space.sample import Sample

RESIDUAL_LIMIT = 1e-6
ERROR_LIMIT = 1e-5
"""For the distance to the discrete solution, and between two answers, relative to the scale."""


class Problem(ABC):
    """A problem on one grid: the discrete data that all solvers share, and their judge.

    Set `h` and `unknowns`, and define `objective`, `residual` and `compared`. These three see only
    the fields that a solver returns, and treat every solver alike.
    """

    h: float
    """The mesh size."""
    unknowns: int

    convex: bool = True
    """If not, two converged answers that differ may be different local minima."""

    @abstractmethod
    def objective(self, fields: Fields) -> float:
        """The unregularised objective."""

    @abstractmethod
    def residual(self, fields: Fields) -> float | Mapping[str, float]:
        """The dimensionless residual of the whole optimality system, or of each named part.

        An answer is accepted if it, or every part, is at most 1e-6.
        """

    @abstractmethod
    def compared(self, fields: Fields) -> Sample:
        """The field in which answers are compared: one that the problem determines stably."""

    def objective_size(self) -> float:
        """The size that the data suggest for the objective; it matters where that is nearly 0."""
        return 0.0

    def errors(self, fields: Fields) -> dict[str, float]:
        """Distances to a known solution, by name. The first is reported as the error."""
        return {}

    def scalars(self, fields: Fields) -> dict[str, float]:
        """Numbers of the problem's own, each of which becomes a column of runs.csv."""
        return {}

    def pictures(self, result: Result) -> list[Panel]:
        """The panels that show an answer in reports."""
        return []


class Feasibility(NamedTuple):
    """What a certificate shows about a problem's constraints."""

    feasible: bool
    reason: str


class JudgedProblem(Problem):
    """A problem whose judge is ours, and so has the last word on any claim of a solver."""

    def feasibility(self, fields: Fields) -> Feasibility | None:
        """Check a claim of infeasibility, given a solver's last fields. None leaves it open."""
        return None

    def remarks(self, fields: Fields) -> list[str]:
        """What the reader of an accepted answer must know."""
        return []

    def presented(self, fields: Fields) -> Fields:
        """The fields as `solve` hands them over."""
        return dict(fields)
