"""A row's value as a sum of terms: a coefficient of the replicate times a monomial of the row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, pick_columns
from jaxresample._derive.features import ONE, Features

_MOST_TERMS = 2**17
_MOST_TO_UNROLL = 16


class TooManyTerms(Exception):
    pass


@dataclass(frozen=True)
class Polynomial:
    """An array of them, as one list of terms. Its shape has 1 in place of the rows."""

    shape: tuple[int, ...]
    elements: np.ndarray
    """For each term, its flat place in the array."""
    monomials: np.ndarray
    coefficients: Array

    @classmethod
    def constant(cls, values: Array) -> "Polynomial":
        return cls(
            values.shape, np.arange(values.size), np.full(values.size, ONE), values.reshape(-1)
        )

    @classmethod
    def joined(
        cls, parts: Sequence["Polynomial"], shape: tuple[int, ...], offsets: Sequence[int]
    ) -> "Polynomial":
        return cls(
            shape,
            np.concatenate([part.elements + at for part, at in zip(parts, offsets, strict=True)]),
            np.concatenate([part.monomials for part in parts]),
            jnp.concatenate([part.coefficients for part in parts]),
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def taken(self, places: np.ndarray) -> "Polynomial":
        """The elements at ``places``, in that array's shape."""
        elements, terms = self._terms_of(places.reshape(-1))
        return Polynomial(
            places.shape, elements, self.monomials[terms], pick_columns(self.coefficients, terms)
        )

    def broadcast(self, shape: tuple[int, ...]) -> "Polynomial":
        return self if shape == self.shape else self.taken(np.broadcast_to(self.places(), shape))

    def scaled(self, factor: float) -> "Polynomial":
        return replace(self, coefficients=factor * self.coefficients)

    def only_where(self, chosen: Array) -> "Polynomial":
        chosen = pick_columns(jnp.broadcast_to(chosen, self.shape).reshape(-1), self.elements)
        return replace(self, coefficients=jnp.where(chosen, self.coefficients, 0))

    def plus(self, other: "Polynomial") -> "Polynomial":
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Polynomial.joined(
            [self.broadcast(shape), other.broadcast(shape)], shape, [0, 0]
        )._merged()

    def times(self, other: "Polynomial", features: Features) -> "Polynomial":
        shape = np.broadcast_shapes(self.shape, other.shape)
        elements, left = self._terms_of(np.broadcast_to(self.places(), shape).reshape(-1))
        pairs, right = other._terms_of(np.broadcast_to(other.places(), shape).reshape(-1)[elements])
        left = left[pairs]
        coefficients = pick_columns(self.coefficients, left) * pick_columns(
            other.coefficients, right
        )
        monomials = features.products(self.monomials[left], other.monomials[right])
        return Polynomial(shape, elements[pairs], monomials, coefficients)._merged()

    def summed(self, axes: Sequence[int]) -> "Polynomial":
        """Along ``axes``, which keep a length of one."""
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(self.shape))
        places = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.shape)
        return replace(self, shape=shape, elements=places.reshape(-1)[self.elements])._merged()

    def add_up(self, terms: Array) -> Array:
        """Sum one value for each term into the array."""
        return _sums_by(self.elements, terms, self.size).reshape(self.shape)

    def _terms_of(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every term of each of ``elements``: whose it is among them, and its number."""
        sizes = np.bincount(self.elements, minlength=self.size)
        counts, starts = sizes[elements], np.cumsum(sizes) - sizes
        if counts.sum() > _MOST_TERMS:
            raise TooManyTerms
        owners = np.repeat(np.arange(len(elements)), counts)
        within = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        return owners, np.argsort(self.elements, kind="stable")[starts[elements][owners] + within]

    def _merged(self) -> "Polynomial":
        span = self.monomials.max() + 1
        keys, groups = np.unique(self.elements * span + self.monomials, return_inverse=True)
        coefficients = _sums_by(groups, self.coefficients, len(keys))
        return Polynomial(self.shape, keys // span, keys % span, coefficients)


def _sums_by(groups: np.ndarray, values: Array, count: int) -> Array:
    """As gathers, which XLA fuses with their neighbours, and not as a scatter."""
    sizes = np.bincount(groups, minlength=count)
    if count * sizes.max() > _MOST_TO_UNROLL * len(groups):
        return jax.ops.segment_sum(values, groups, count)
    order = np.argsort(groups, kind="stable")
    table = np.full((sizes.max(), count), len(groups))
    table[np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups[order]], groups[order]] = order
    padded = jnp.pad(values, (0, 1)) if sizes.min() < sizes.max() else values
    if len(table) > _MOST_TO_UNROLL:
        return pick_columns(padded, table.reshape(-1)).reshape(table.shape).sum(axis=0)
    first, *others = (pick_columns(padded, row) for row in table)
    return sum(others, first)
