"""The table whose column totals a function of sums needs."""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, pick_columns, typical_row

ONE = 0
"""The monomial with no factors, whose total is the total weight."""

ROUNDINGS_IN_A_TOTAL = 64
"""A bound on the error of a column's total, in rounding units."""


class Features:
    """Atoms are columns that depend on the row alone. A monomial is a product of atoms."""

    def __init__(self, anchor: int | None = None) -> None:
        """Pivots come from the first ``anchor`` rows, or from all."""
        self.anchor = anchor
        self._blocks: list[Array] = []
        self._atoms: dict[Hashable, tuple[np.ndarray, Array]] = {}
        self._masks: set[int] = set()
        self._choices: set[int] = set()
        self._factors: list[tuple[int, ...]] = [()]
        self._numbers: dict[tuple[int, ...], int] = {(): ONE}
        self._columns: dict[int, int] = {ONE: 0}

    @property
    def width(self) -> int:
        return len(self._columns) - 1

    def atoms(
        self, key: Hashable, columns: Array, dtype: np.dtype, centred: bool, chooses: bool
    ) -> tuple[np.ndarray, Array]:
        """The monomial of each column, and the pivot that was taken from it, if any.

        A mask that ``chooses`` hides a NaN where it is off. One that multiplies does not.
        """
        if key not in self._atoms:
            first = sum(block.shape[1] for block in self._blocks)
            numbers = range(first, first + columns.shape[1])
            if columns.dtype == bool:
                self._masks.update(numbers)
                self._choices.update(numbers if chooses else ())
            has_pivot = centred and columns.dtype != bool
            pivot = _pivot(columns[: self.anchor].astype(dtype)) if has_pivot else None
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
        """Give each a column. The total weight has place 0, and the table's columns follow."""
        return np.array(
            [self._columns.setdefault(x, len(self._columns)) for x in monomials.tolist()], int
        )

    def table(self) -> Array:
        return self.values(list(self._columns)[1:])

    def values(self, monomials: Sequence[int]) -> Array:
        atoms = jnp.concatenate([*self._blocks, jnp.ones_like(self._blocks[0][:, :1])], axis=1)
        degree = max(max(map(self.degree, monomials)), 1)
        padding = (atoms.shape[1] - 1,) * degree
        factors = np.array([(self._factors[each] + padding)[:degree] for each in monomials]).T
        parts = [pick_columns(atoms, each) for each in factors]
        masked = np.isin(factors, list(self._choices))
        off = False
        for part, is_mask in zip(parts, masked, strict=True):
            off |= (part == 0) & is_mask[None] if is_mask.any() else False
        product: Array = 1
        for part in parts:
            product *= part if off is False else jnp.where(off, 0, part)
        return product

    def _product(self, factors: tuple[int, ...]) -> int:
        masks = {each for each in factors if each in self._masks}
        return self._number(tuple(sorted([*masks, *(x for x in factors if x not in masks)])))

    def _number(self, factors: tuple[int, ...]) -> int:
        if factors not in self._numbers:
            self._numbers[factors] = len(self._factors)
            self._factors.append(factors)
        return self._numbers[factors]


def _pivot(columns: Array) -> Array:
    """A typical value if the column lies far from zero. Otherwise zeros and counts stay exact."""
    typical = typical_row(columns)
    spread = typical_row(jnp.abs(lax.stop_gradient(columns) - typical[None]))
    return jnp.where(jnp.abs(typical) > 2 * spread, typical, 0)
