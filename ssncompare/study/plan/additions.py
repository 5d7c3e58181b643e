"""What any `Model` may add to its problem: errors, points for pictures, and limits on sizes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError, located, suggestion
from ssncompare.space.panels import Panel
from ssncompare.space.scattered_pictures import as_points, scattered_pictures
from ssncompare.statement.users import Control

NO_ERRORS = "the function `errors` gave no numbers"
_TIMES = "times"


@dataclass(frozen=True)
class Additions:
    """The functions take what the user's solvers take, which is called `given` here."""

    errors: Callable[[Any, Fields], Mapping[str, float]] | None = None
    points: Callable[[Any], Mapping[str, Any]] | None = None
    max_judged_size: int | None = None

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.errors, self.points) if self.errors or self.points else ()

    def measured_errors(self, given: Any, fields: Fields) -> tuple[dict[str, float], str]:
        """The errors, or none and a description of their fault, which must not cost the answer."""
        if self.errors is None:
            return {}, ""
        try:
            found = self.errors(given, {name: np.copy(each) for name, each in fields.items()})
            if not isinstance(found, Mapping):
                raise TypeError(f"it must return a dict of numbers, not {type(found).__name__}")
            return {str(name): _error(name, value) for name, value in found.items()}, ""
        except Exception as error:
            return {}, f"{NO_ERRORS} ({type(error).__name__}: {error})"

    def places(self, given: Any) -> tuple[dict[str, Array], Array | None]:
        """The points by field name, and the times if they are given."""
        found = self.points(given) if self.points else {}
        if not isinstance(found, Mapping):
            raise InputError("points: the function must return a dict, by the fields' names")
        places = {}
        for name in (name for name in found if name != _TIMES):
            with located(f"points of '{name}'"):
                places[name] = as_points(found[name])
        times = found.get(_TIMES, given.times if isinstance(given, Control) else None)
        return places, (None if times is None else np.ravel(times).astype(float))

    def pictures(self, given: Any, fields: Fields) -> list[Panel]:
        """A solver need not return every field that has points, but it must return one."""
        (places, times), panels = self.places(given), []
        for name in (name for name in places if name in fields):
            with located(f"points of '{name}'"):
                panels += scattered_pictures(name, fields[name], places[name], times)
        if not panels:
            name = str(next(iter(places), ""))
            raise InputError(f"points: there is no field '{name}'; {suggestion(name, fields)}")
        return panels


def _error(name: str, value: Any) -> float:
    if np.size(value) != 1 or not 0 <= (error := float(np.ravel(value)[0])) < np.inf:
        raise ValueError(f"'{name}' must be one finite number that is not negative")
    return error
