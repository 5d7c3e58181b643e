"""The keys of [data] and [options.ssn], and which of them fit together."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import pydantic

from ssncompare.errors import InputError
from ssncompare.model.boundary import PartNames
from ssncompare.model.fields import (
    Count,
    Field,
    FieldValue,
    FormulaValue,
    NonNegative,
    Number,
    Positive,
    SmoothFormula,
    to_field,
)
from ssncompare.model.schema import NewtonOptions, Table, default


def _to_fields(value: object, info: pydantic.ValidationInfo) -> Field | list[Field]:
    if isinstance(value, list):
        return [to_field(entry, info) for entry in value]
    return to_field(value, info)


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


ControlField = Annotated[Any, pydantic.PlainValidator(_to_fields)]
"""A field, or for actuators a list with an entry for each."""


class Sensor(Table):
    at: Annotated[list[Number], pydantic.BeforeValidator(_as_list)]
    target: FieldValue
    weight: NonNegative = 1.0


class Mixed(Table):
    factor: Number
    lower: FieldValue | None = None
    upper: FieldValue | None = None

    @pydantic.model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        if self.lower is None and self.upper is None:
            raise InputError("give `lower`, `upper` or both")
        return self


class Multibang(Table):
    weight: NonNegative
    levels: Annotated[list[Number], pydantic.Field(min_length=2)]

    @pydantic.field_validator("levels")
    @classmethod
    def _increase(cls, levels: list[float]) -> list[float]:
        for before, after in (pair for pair in pairwise(levels) if pair[0] >= pair[1]):
            raise InputError(f"the levels must increase, but {after:g} follows {before:g}")
        return levels


class GroupSparsity(Table):
    weight: NonNegative
    over: Literal["time", "space"]


class ControlData(Table):
    target: FieldValue | None = None
    source: FieldValue = default(0)
    alpha: NonNegative
    beta: NonNegative = 0.0
    lower: ControlField = None
    upper: ControlField = None
    region: FieldValue | None = None
    control_on: PartNames | None = None
    observed: FieldValue | None = None
    nonlinearity: SmoothFormula | None = None
    state_lower: FieldValue | None = None
    state_upper: FieldValue | None = None
    actuators: Annotated[list[FieldValue], pydantic.Field(min_length=1)] | None = None
    sensors: Annotated[list[Sensor], pydantic.Field(min_length=1)] | None = None
    observed_on: PartNames | None = None
    control_target: ControlField = None
    smoothing: NonNegative = 0.0
    mixed: Mixed | None = None
    multibang: Multibang | None = None
    bilinear: pydantic.StrictBool = False

    @property
    def goals(self) -> dict[str, object]:
        """The keys that ask something of the state."""
        return {"target": self.target, "sensors": self.sensors}

    def check(self) -> None:
        """Refuse a combination that has no meaning."""
        if not any(self.goals.values()):
            others = " or ".join(f"`{key}`" for key in self.goals if key != "target")
            raise InputError(f"data.target: this key is required, unless {others} is given")
        for key in ("observed", "observed_on"):
            if getattr(self, key) and not self.target:
                raise InputError(
                    f"data.{key}: it weights the distance to `target`, which is not given"
                )
        if self.control_on and self.region:
            raise InputError("data.region: the control lives on data.control_on, not in the domain")
        if self.mixed and (self.control_on or self.actuators):
            raise InputError(
                "data.mixed: y + factor · u needs a control with a value on each node of the "
                f"domain, and this one has `{'actuators' if self.actuators else 'control_on'}`"
            )
        if self.smoothing and self.actuators:
            raise InputError(
                "data.smoothing: the amplitudes of `actuators` have no gradient in space"
            )
        for key in ("lower", "upper", "control_target"):
            if not isinstance(entries := getattr(self, key), list):
                continue
            if not self.actuators:
                raise InputError(f"data.{key}: a list is for `actuators`, and there are none")
            if len(entries) != len(self.actuators):
                raise InputError(
                    f"data.{key}: the list has {len(entries)} entries, for "
                    f"{len(self.actuators)} actuators"
                )
        if self.control_target and not self.alpha:
            raise InputError("data.control_target: it has no effect, because alpha is 0")


class ParabolicData(ControlData):
    horizon: Positive = 1.0
    steps: FormulaValue | None = None
    """The number of time steps, as a formula in n."""
    initial: FieldValue = default(0)
    capacity: FieldValue = default(1)
    scheme: Literal["implicit-euler", "crank-nicolson"] = "implicit-euler"
    final_target: FieldValue | None = None
    final_observed: FieldValue | None = None
    group_sparsity: GroupSparsity | None = None

    @property
    def goals(self) -> dict[str, object]:
        return super().goals | {"final_target": self.final_target}

    def check(self) -> None:
        super().check()
        if self.final_observed and not self.final_target:
            raise InputError(
                "data.final_observed: it weights the distance to `final_target`, which is not given"
            )


class ParabolicOptions(NewtonOptions):
    max_iterations: Count = 2000


class ControlOptions(NewtonOptions):
    max_iterations: Count = 2000
    first_alpha: Positive | None = None
    """The Tikhonov weight with which `al` starts."""
    first_penalty: Positive = 100.0
    """The penalty ρ with which `al` starts."""
