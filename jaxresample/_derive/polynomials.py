"""Polynomials in a row's values, and the table whose column totals they need.

An *atom* is a column that depends on the row alone, such as x or log(x). A *monomial* is a product
of atoms, known by its number. A *term* is a monomial times a coefficient, which may depend on the
replicate, as a mean does.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import pick_columns, typical_row

ONE = 0
"""The monomial with no factors, whose total is the total weight."""

ROUNDINGS_IN_A_TOTAL = 64
"""A bound on the error of a column's total, in rounding units."""


_MOST_TERMS = 2**17
_TERMS_FOR_AN_ELEMENT = 8  # A long array may have more in all.
_MOST_TO_UNROLL = 16


class TooManyTerms(Exception):
    """The sums form would need too wide a table."""


class Features:
    """The atoms and monomials of one sample, and which of them are columns of its table."""

    def __init__(self, pivot_rows: int | None = None) -> None:
        """Pivots come from the first ``pivot_rows`` rows, or from all."""
        self.pivot_rows = pivot_rows
        self._blocks: list[jax.Array] = []
        self._atoms: dict[Hashable, tuple[np.ndarray, jax.Array | None]] = {}
        self._masks: set[int] = set()
        self._choices: set[int] = set()
        self._factors: list[tuple[int, ...]] = [()]
        self._numbers: dict[tuple[int, ...], int] = {(): ONE}
        self._columns: dict[int, int] = {ONE: 0}

    @property
    def width(self) -> int:
        return len(self._columns) - 1

    def atoms(
        self, key: Hashable, columns: jax.Array, dtype: np.dtype, centred: bool, chooses: bool
    ) -> tuple[np.ndarray, jax.Array | None]:
        """Add columns as atoms. Return their monomials, and the pivots subtracted, if any.

        A mask that ``chooses`` hides a NaN where it is off. One that multiplies does not.
        """
        if key not in self._atoms:
            first = sum(block.shape[1] for block in self._blocks)
            numbers = range(first, first + columns.shape[1])
            if columns.dtype == bool:
                self._masks.update(numbers)
                self._choices.update(numbers if chooses else ())
            has_pivot = centred and columns.dtype != bool
            pivot = _pivot(columns[: self.pivot_rows].astype(dtype)) if has_pivot else None
            self._blocks.append(columns.astype(dtype) - (0 if pivot is None else pivot[None]))
            self._atoms[key] = np.array([self._number((each,)) for each in numbers]), pivot
        return self._atoms[key]

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        pairs, inverse = np.unique(np.stack([left, right], axis=1), axis=0, return_inverse=True)
        found = [self._product(self._factors[a] + self._factors[b]) for a, b in pairs.tolist()]
        return np.array(found, int)[inverse.reshape(-1)]

    def degree(self, monomial: int) -> int:
        return len(self._factors[monomial])

    def places_among_totals(self, monomials: np.ndarray) -> np.ndarray:
        """Give each monomial a column, and return its place. The total weight has place 0."""
        return np.array(
            [self._columns.setdefault(x, len(self._columns)) for x in monomials.tolist()], int
        )

    def table(self) -> jax.Array:
        return self.values(list(self._columns)[1:])

    def values(self, monomials: Sequence[int]) -> jax.Array:
        """Return a column for each monomial."""
        atoms = jnp.concatenate([*self._blocks, jnp.ones_like(self._blocks[0][:, :1])], axis=1)
        degree = max(max(map(self.degree, monomials)), 1)
        padding = (atoms.shape[1] - 1,) * degree
        factors = np.array([(self._factors[each] + padding)[:degree] for each in monomials]).T
        parts = [pick_columns(atoms, each) for each in factors]
        masked = np.isin(factors, list(self._choices))
        off: jax.Array | bool = False
        for part, is_mask in zip(parts, masked, strict=True):
            off |= (part == 0) & is_mask[None] if is_mask.any() else False
        return jnp.asarray(math.prod(x if off is False else jnp.where(off, 0, x) for x in parts))

    def _product(self, factors: tuple[int, ...]) -> int:
        masks = {each for each in factors if each in self._masks}
        return self._number(tuple(sorted([*masks, *(x for x in factors if x not in masks)])))

    def _number(self, factors: tuple[int, ...]) -> int:
        if factors not in self._numbers:
            self._numbers[factors] = len(self._factors)
            self._factors.append(factors)
        return self._numbers[factors]


@dataclass(frozen=True)
class Polynomial:
    """An array of polynomials, as one list of terms. Its shape has 1 in place of the rows."""

    shape: tuple[int, ...]
    elements: np.ndarray
    """For each term, its flat place in the array."""
    monomials: np.ndarray
    coefficients: jax.Array

    @classmethod
    def constant(cls, values: jax.Array) -> "Polynomial":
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
        """Return the elements at ``places``, in that array's shape."""
        elements, terms = self._terms_of(places.reshape(-1))
        return Polynomial(
            places.shape, elements, self.monomials[terms], pick_columns(self.coefficients, terms)
        )

    def broadcast(self, shape: tuple[int, ...]) -> "Polynomial":
        return self if shape == self.shape else self.taken(np.broadcast_to(self.places(), shape))

    def scaled(self, factor: float) -> "Polynomial":
        return replace(self, coefficients=factor * self.coefficients)

    def only_where(self, chosen: jax.Array) -> "Polynomial":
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
        """Sum along ``axes``, which keep a length of one."""
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(self.shape))
        places = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.shape)
        return replace(self, shape=shape, elements=places.reshape(-1)[self.elements])._merged()

    def add_up(self, terms: jax.Array) -> jax.Array:
        """Sum one value for each term into the array."""
        return sums_by(self.elements, terms, self.size).reshape(self.shape)

    def _terms_of(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each term of ``elements``: its element's place among them, and its number."""
        sizes = np.bincount(self.elements, minlength=self.size)
        counts, starts = sizes[elements], np.cumsum(sizes) - sizes
        if counts.sum() > max(_MOST_TERMS, _TERMS_FOR_AN_ELEMENT * self.size):
            raise TooManyTerms
        owners = np.repeat(np.arange(len(elements)), counts)
        within = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        return owners, np.argsort(self.elements, kind="stable")[starts[elements][owners] + within]

    def _merged(self) -> "Polynomial":
        span = self.monomials.max() + 1
        keys, groups = np.unique(self.elements * span + self.monomials, return_inverse=True)
        coefficients = sums_by(groups, self.coefficients, len(keys))
        return Polynomial(self.shape, keys // span, keys % span, coefficients)


def sums_by(groups: np.ndarray, values: jax.Array, count: int) -> jax.Array:
    """Add up each group's values. Gathers, unlike a scatter, are fused with their neighbours."""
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


def _pivot(columns: jax.Array) -> jax.Array:
    """Return a typical value of each column far from zero. Others keep exact zeros and counts."""
    typical = typical_row(columns)
    spread = typical_row(jnp.abs(lax.stop_gradient(columns) - typical[None]))
    return jnp.where(jnp.abs(typical) > 2 * spread, typical, 0)
