"""The tables [boundary.NAME], and the conditions that they set on one grid."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from ssncompare.arrays import Array, Indices, Mask
from ssncompare.errors import InputError
from ssncompare.model.fields import Field, FieldValue, SmoothFormula
from ssncompare.model.tables import Table
from ssncompare.space.base import Space
from ssncompare.space.sample import describe_point

ALL = "all"
NATURAL_KEYS = ("transfer", "flux", "nonlinearity", "lower", "upper")


def _as_names(names: object) -> list[str]:
    """A group may be named by its number, and one name needs no list."""
    return [str(name) for name in (names if isinstance(names, list) else [names])]


PartNames = Annotated[list[str], pydantic.BeforeValidator(_as_names), pydantic.Field(min_length=1)]


class Part(Table):
    """y = value; or else, conormal derivative + transfer y + nonlinearity(y) = flux."""

    where: FieldValue | None = None
    value: FieldValue | None = None
    transfer: FieldValue | None = None
    flux: FieldValue | None = None
    nonlinearity: SmoothFormula | None = None
    lower: FieldValue | None = None
    upper: FieldValue | None = None

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.value is not None and (keys := [k for k in NATURAL_KEYS if getattr(self, k)]):
            raise InputError(f"'value' fixes the state, and '{keys[0]}' is for a natural part")
        return self


class Boundary:
    """Arrays have an entry for each node of the space, and sets of facets are masks."""

    def __init__(self, parts: Mapping[str, Part], space: Space, *, clamps_rest: bool) -> None:
        """`clamps_rest` is the problem's own condition, for the facets that no part covers."""
        self.parts, self.space, self.clamps_rest = parts, space, clamps_rest
        self.facets = self._assigned() if parts else {}

    @cached_property
    def rest(self) -> Mask:
        """The facets of the boundary that no part covers."""
        return self.space.outer_facets & ~self._union(list(self.facets))

    @cached_property
    def fixed_facets(self) -> Mask:
        fixed = self._union([name for name, part in self.parts.items() if part.value is not None])
        return fixed | (self.rest & self.clamps_rest)

    @cached_property
    def clamped(self) -> Mask:
        """The Dirichlet nodes."""
        return self.weights(self.fixed_facets) > 0

    def weights(self, facets: Mask) -> Array:
        """The lumped quadrature weights of some facets."""
        nodes, areas = self.space.facets.nodes[facets], self.space.facets.areas[facets]
        shares = np.repeat(areas / nodes.shape[1], nodes.shape[1])
        return np.bincount(nodes.ravel(), shares, minlength=self.space.size)

    def named(self, names: Sequence[str], key: str) -> Mask:
        """The facets of some parts, sides or groups. `all` is the whole boundary, if no part."""
        if not self.space.facets.areas.size:
            raise InputError(f'{key}: grid = "nodes" has no boundary nodes; use "cells"')
        found = self._union([])
        for name in names:
            declared = next((k for k in self.facets if k.lower() == name.lower()), None)
            if declared is None and name.lower() == ALL:
                found |= self.rest
            else:
                found |= self._group(name, key) if declared is None else self.facets[declared]
        if not found.any():
            raise InputError(f"{key}: the other parts leave no facet to it")
        return found

    def having(self, key: str) -> Iterator[tuple[Any, Indices, Array]]:
        """For each part with this key: its value, and the part's nodes with their weights."""
        for name, part in self.parts.items():
            if (value := getattr(part, key)) is not None:
                nodes = np.flatnonzero(weights := self.weights(self.facets[name]))
                yield value, nodes, weights[nodes]

    def integrated(self, key: str, **others: Any) -> Array:
        """Σ w · field over the parts, for `transfer` or `flux`. `others` are variables, as t."""
        total = self._zeros(others)
        for field, nodes, weights in self.having(key):
            total[..., nodes] += weights * field.on(self.space, nodes, **others)
        return total

    def values(self, otherwise: Field | None = None, **others: Any) -> Array:
        """The Dirichlet values. Where parts meet it is their mean, but `all` yields to others."""
        values, space = self._zeros(others), self.space
        if otherwise is not None:
            nodes = np.flatnonzero(self.weights(self.rest)) if self.parts else space.boundary
            values[..., nodes] = otherwise.on(space, nodes, **others)
        for is_all in (True, False):
            total, count = self._zeros(others), np.zeros(space.size)
            for name, part in self.parts.items():
                if part.value is not None and (name.lower() == ALL) == is_all:
                    nodes = np.flatnonzero(self.weights(self.facets[name]))
                    total[..., nodes] += part.value.on(space, nodes, **others)
                    count[nodes] += 1
            values = np.where(count > 0, total / np.maximum(count, 1), values)
        return values

    def _zeros(self, others: dict[str, Any]) -> Array:
        return np.zeros(np.broadcast_shapes((self.space.size,), *map(np.shape, others.values())))

    def _union(self, names: Sequence[str]) -> Mask:
        none = np.zeros(len(self.space.facets.areas), dtype=bool)
        return np.logical_or.reduce([none, *(self.facets[name] for name in names)])

    def _assigned(self) -> dict[str, Mask]:
        """A `where` part takes its facets from the sides and groups, and `all` gets the rest."""
        if not self.space.facets.areas.size:
            raise InputError('boundary: grid = "nodes" has no boundary nodes; use "cells"')
        chosen = {k: self._where(k, part.where) for k, part in self.parts.items() if part.where}
        others = [name for name in self.parts if name not in chosen and name.lower() != ALL]
        groups = {name: self._group(name, f"boundary.{name}") for name in others}
        taken = np.zeros(len(self.space.facets.areas), dtype=bool)
        for family in (chosen, groups):
            owners = np.full(len(taken), "", dtype=object)
            for name, facets in family.items():
                family[name] = facets = facets & ~taken
                if (twice := facets & (owners != "")).any():
                    place = describe_point(self.space.facets.centres[twice.argmax()])
                    raise InputError(
                        f"boundary.{name}: it overlaps boundary.{owners[twice.argmax()]} at {place}"
                    )
                if not facets.any():
                    raise InputError(f"boundary.{name}: the parts with `where` take all its facets")
                owners[facets] = name
            taken |= owners != ""
        left = self.space.outer_facets & ~taken
        rest = {name: left for name in self.parts if name not in chosen and name not in groups}
        return chosen | groups | rest

    def _where(self, name: str, condition: Field) -> Mask:
        key, space = f"boundary.{name}", self.space
        values, outer = np.zeros(len(space.facets.areas)), space.outer_facets
        values[outer] = condition.at(space.facets.centres[outer], space.bounds)
        if not np.isin(values, (0, 1)).all():
            raise InputError(f'{key}.where: expected a condition, such as "x > 0.99"')
        if not (facets := values > 0).any():
            raise InputError(
                f"{key}: no facet's midpoint meets its condition on the grid with n = {space.n}; "
                "use finer sizes or a wider condition"
            )
        namesake = space.facet_groups.get(name, space.facet_groups.get(name.lower()))
        if name.lower() == ALL or (namesake is not None and (facets & ~namesake).any()):
            raise InputError(
                f"{key}: `where` chooses from the whole boundary, and not from '{name}' alone; "
                "give the part another name"
            )
        return facets

    def _group(self, name: str, key: str) -> Mask:
        groups = self.space.facet_groups
        facets = groups.get(name, groups.get(name.lower()))
        if facets is None:
            known = ", ".join([*groups, *(k for k, part in self.parts.items() if part.where), ALL])
            raise InputError(
                f"{key}: this domain has no boundary part '{name}'; its names are {known}, "
                "and any other needs `where`"
            )
        if not facets.any():
            raise InputError(f"{key}: the group '{name}' holds no side of any cell")
        return facets
