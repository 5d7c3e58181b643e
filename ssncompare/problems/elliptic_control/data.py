"""The keys of [data] and [options.ssn]."""

from ssncompare.model.boundary import PartNames
from ssncompare.model.fields import Count, FieldValue, NonNegative, Positive, SmoothFormula
from ssncompare.model.schema import NewtonOptions, Table, default


class ControlData(Table):
    target: FieldValue
    source: FieldValue = default(0)
    alpha: NonNegative
    beta: NonNegative = 0.0
    lower: FieldValue | None = None
    upper: FieldValue | None = None
    region: FieldValue | None = None
    control_on: PartNames | None = None
    observed: FieldValue | None = None
    nonlinearity: SmoothFormula | None = None
    state_lower: FieldValue | None = None
    state_upper: FieldValue | None = None


class ControlOptions(NewtonOptions):
    max_iterations: Count = 2000
    first_alpha: Positive | None = None
    """The Tikhonov weight with which `al` starts."""
    first_penalty: Positive = 100.0
    """The penalty ρ with which `al` starts."""

    @property
    def goal(self) -> float:
        """Where a multiplier method stops: the root of a gap cannot get as small as a defect."""
        return 500 * self.tolerance
