"""Partitions of a vector's entries into groups, and matrices that couple only within a group."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Indices


class Groups:
    """`labels` gives each entry the number of its group. Without it, each entry is a group."""

    def __init__(self, labels: Indices | None = None) -> None:
        self.labels = labels
        self.count = 0 if labels is None else int(labels.max(initial=-1)) + 1

    def sum(self, values: Array) -> Array:
        if self.labels is None:
            return values
        if self._components:
            return values.reshape(self._components, self.count).sum(axis=0)
        return np.bincount(self.labels, values, self.count)

    def spread(self, values: Array | float) -> Array | float:
        """Each group's value on all of its entries."""
        if self.labels is None or np.ndim(values) == 0:
            return values
        if self._components:
            return np.tile(values, self._components)
        return np.asarray(values)[self.labels]

    def mean(self, values: Array | float) -> Array:
        if self.labels is None or np.ndim(values) == 0:
            return np.asarray(values)
        return self.sum(np.asarray(values)) / self.sizes

    def inner(self, first: Array, second: Array) -> Array:
        if self._components:
            shape = self._components, self.count
            return np.einsum("ij,ij->j", first.reshape(shape), second.reshape(shape))
        return self.sum(first * second)

    def lengths(self, values: Array) -> Array:
        return np.sqrt(self.inner(values, values))

    @cached_property
    def sizes(self) -> Indices:
        assert self.labels is not None
        return np.bincount(self.labels, minlength=self.count)

    @cached_property
    def _components(self) -> int:
        """k, if the entries hold k components one after another, which is quicker. Else 0."""
        if self.labels is None or not self.count or len(self.labels) % self.count:
            return 0
        rows = self.labels.reshape(-1, self.count)
        return len(rows) if (rows == np.arange(self.count)).all() else 0


SEPARATE = Groups()


@dataclass(frozen=True)
class Derivative:
    """The symmetric matrix diag(diagonal) + Σ (left_g right_gᵀ + right_g left_gᵀ) over groups g."""

    diagonal: Array
    groups: Groups = SEPARATE
    left: Array | None = None
    right: Array | None = None

    def __matmul__(self, vector: Array) -> Array:
        product, groups = self.diagonal * vector, self.groups
        if self.left is not None and self.right is not None:
            product += self.left * groups.spread(groups.inner(self.right, vector))
            product += self.right * groups.spread(groups.inner(self.left, vector))
        return product

    def scaled(self, factors: Array | float) -> "Derivative":
        """F^½ D F^½, for the diagonal matrix F of these factors."""
        if self.left is None or self.right is None:
            return replace(self, diagonal=factors * self.diagonal)
        root = np.sqrt(factors)
        return Derivative(factors * self.diagonal, self.groups, root * self.left, root * self.right)

    def complement(self) -> "Derivative":
        """I − D."""
        return replace(
            self, diagonal=1 - self.diagonal, left=None if self.left is None else -self.left
        )
