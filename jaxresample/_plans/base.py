"""What every plan offers, and the three plans that users can build from a function.

A plan's methods take a replicate's ``token``: its random key, or for a plan that lists its
resamples, such as the jackknife's, its number. Subclasses call it what it is to them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import (
    UNCHECKED,
    Array,
    PyTree,
    Sample,
    along_rows,
    float_type,
    row_count,
    take,
)
from jaxresample._data.columns import without_encodings
from jaxresample._data.encodings import Record
from jaxresample._data.records import as_record
from jaxresample._engine import Placement
from jaxresample._plans.sums import sum_rows, weighted_totals

_T = TypeVar("_T")

KeyOrNumber: TypeAlias = Any
"""What picks one of a plan's resamples: a key, a number, or a tuple of them."""

Totals: TypeAlias = Callable[[KeyOrNumber], tuple[jax.Array, jax.Array | int]]
"""Maps a replicate to a table's weighted column sums, and the total weight."""

Ranks: TypeAlias = Callable[[Any], Array]
"""Maps a resample's size to the ranks wanted from it, counted from zero.

The size is an int and the ranks increase, unless the plan is padded: then both are traced.
"""

OrderStatistics: TypeAlias = tuple[Any, Callable[[KeyOrNumber], jax.Array]]
"""A resample's size, as `Ranks` receives it, and a map from a replicate to its values at them."""

WIDE_TABLE = 48
"""From this many columns on, multiplying by counts is faster than gathering rows."""

LARGEST_CAPACITY = 2**16
"""More rows than this take longer to resample than to compile for, and so are not padded."""

_FEW_STEPS = 16
_DRAWS_TO_JUDGE = 32

STATIC = {"static": True}
"""The metadata of a dataclass's field that JAX must not trace."""


class Plan:
    """One way to resample one sample. It defines `resample`, `weights` or both.

    `totals`, `order_statistics` and `padded` are shortcuts, which never change the distribution.
    """

    sums_ahead = False
    """Whether `totals` adds up the rows once, and not for each replicate."""

    skips_padding = False
    """Whether the work of `totals` follows the rows in use, and not the capacity."""

    prefers_weights = False
    """Whether its rows cost far more to draw than its weights."""

    @property
    def is_padded(self) -> bool:
        """Whether it came from `padded`."""
        return False

    @property
    def gives_data(self) -> bool:
        """Whether `resample` works, which needs every resample to have one shape."""
        return not self.is_padded

    @property
    def gives_weights(self) -> bool:
        """Whether `weights` works."""
        return True

    @property
    def whole_weights(self) -> bool:
        """Whether the weights are whole numbers."""
        return True

    @property
    def cluster_codes(self) -> np.ndarray | None:
        """Each row's cluster, if the rows of one are drawn together."""
        return None

    def total(self, rows: int) -> int | None:
        """Return what every replicate's weights add up to, if that is fixed and known."""
        return None

    def resample(self, sample: PyTree, token: KeyOrNumber) -> PyTree:
        """Return one replicate's data."""
        raise NotImplementedError

    def weights(self, rows: int, dtype: DTypeLike, token: KeyOrNumber) -> jax.Array:
        """Return one replicate's weight for each row."""
        raise NotImplementedError

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        """Return a map from a replicate to the table's weighted column sums and total weight."""
        return self._totals_from_weights(table)

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics | None:
        """Return a way to a resample's values at ``ranks`` with no sort of it, if there is one."""
        return None

    def padded(self, rows: int, capacity: int) -> "Plan | None":
        """Return the plan for ``rows`` rows that are padded to ``capacity``, if it can be."""
        return None

    def _totals_from_weights(self, table: jax.Array) -> Totals:
        return lambda key: weighted_totals(self.weights(len(table), table.dtype, key), table)


class RowPlan(Plan):
    """A plan that picks a fixed number of rows. It defines `rows`."""

    def rows(self, token: KeyOrNumber) -> jax.Array:
        """Return one replicate's row numbers."""
        raise NotImplementedError

    def resample(self, sample: PyTree, token: KeyOrNumber) -> PyTree:
        return take(sample, self.rows(token))

    def weights(self, rows: int, dtype: DTypeLike, token: KeyOrNumber) -> jax.Array:
        # A GPU adds integers in one atomic step, where floats can need a compare-and-swap loop.
        return jnp.zeros(rows, np.int32).at[self.rows(token)].add(1, **UNCHECKED).astype(dtype)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE or not self.gives_data:
            return self._totals_from_weights(table)

        def gathered_sums(key: KeyOrNumber) -> tuple[jax.Array, int]:
            drawn = self.resample(table, key)
            return sum_rows(drawn, placement), len(drawn)

        return gathered_sums


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def paddable(cls: type[_T]) -> type[_T]:
    """Make a frozen dataclass that can be the argument of a compiled program."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


@paddable
class Paddable(Plan):
    """A plan that can take its number of rows as a value, so that one program serves many sizes.

    Once `padded`, its static sizes are the capacity, and it is an argument of the program. It then
    gives the draws that it gave before, and no weight to the padding. Only `weights`, `totals` and
    `order_statistics` still work.
    """

    used: jax.Array | np.int32 | None = field(default=None, kw_only=True)
    """How many leading rows are data, if the others are padding."""

    @property
    def is_padded(self) -> bool:
        return self.used is not None

    def _size(self, values: Array) -> int | jax.Array:
        """Return the number of rows that are data."""
        return len(values) if self.used is None else jnp.asarray(self.used)

    def _total_weight(self, table: jax.Array) -> int | jax.Array:
        """Return `_size` as a float if it is traced, since products of sizes overflow an int32."""
        return len(table) if self.used is None else jnp.asarray(self.used, table.dtype)

    def _masked(self, values: jax.Array, fill: float = 0) -> jax.Array:
        """Return ``values`` with ``fill`` in the rows of padding."""
        if self.used is None:
            return values
        is_data = lax.iota(np.int32, len(values)) < self.used
        return jnp.where(along_rows(is_data, values), values, fill)

    def _sorted(self, values: jax.Array) -> jax.Array:
        """Return the sorted values, with the padding last."""
        return jnp.sort(self._masked(values, np.inf))

    def _totals_from_weights(self, table: jax.Array) -> Totals:
        return super()._totals_from_weights(self._masked(table))


def capacity_for(rows: int, least: int) -> int:
    """Return the power of two to pad to. It takes as many indices from a word as ``rows`` does."""
    return max(1 << (rows - 1).bit_length(), least)


def extended(values: Array, capacity: int, padding: np.ndarray | int) -> np.ndarray:
    """Return whole numbers, followed by ``padding`` up to ``capacity``."""
    whole = np.empty(capacity, np.int32)
    whole[: len(values)], whole[len(values) :] = values, padding
    return whole


@dataclass(frozen=True, eq=False)
class TrustedRows(RowPlan):
    """Rows from a function that is known to stay in range."""

    draw: Callable[[jax.Array], jax.Array]
    size: int

    def total(self, rows: int) -> int:
        return self.size

    def rows(self, key: jax.Array) -> jax.Array:
        return self.draw(key)


@dataclass(frozen=True, eq=False)
class Rows(RowPlan):
    """A plan that draws row numbers, for `Scheme.plan` to return.

    Parameters
    ----------
    draw
        ``draw(key)`` returns the row numbers of a resample, always as many. A number outside 0 to
        n - 1 makes its replicate fail.

    Examples
    --------
    >>> import jax, jaxresample as jrs
    >>> plan = jrs.schemes.Rows(lambda key: jax.random.randint(key, [5], 0, 100))
    >>> plan.draw(jax.random.key(0)).shape
    (5,)
    """

    draw: Callable[[jax.Array], jax.Array]

    def rows(self, token: jax.Array) -> jax.Array:
        rows = jnp.asarray(self.draw(token))
        if rows.ndim != 1 or not jnp.issubdtype(rows.dtype, jnp.integer):
            raise ValueError(
                f"Rows(draw) needs a 1-D integer array from draw, not {rows.dtype} of shape "
                f"{rows.shape}. For weights use Weights(draw); for data, Simulated(draw)."
            )
        return rows

    def resample(self, sample: PyTree, token: jax.Array) -> PyTree:
        rows = self.rows(token)
        return jax.tree.map(
            lambda leaf: leaf.at[rows].get(mode="fill", wrap_negative_indices=False), sample
        )

    def weights(self, rows: int, dtype: DTypeLike, token: jax.Array) -> jax.Array:
        drawn = self.rows(token)
        counts = jnp.zeros(rows, np.int32).at[drawn].add(1, mode="drop").astype(dtype)
        return jnp.where(_any_out_of_range(drawn, rows), jnp.nan, counts)


def _any_out_of_range(drawn: jax.Array, rows: int) -> jax.Array:
    last = min(rows - 1, jnp.iinfo(drawn.dtype).max)  # A narrow type would wrap it round.
    return ((drawn < 0) | (drawn > last)).any()


@dataclass(frozen=True, eq=False)
class Weights(Plan):
    """A plan that draws a weight for each row, for `Scheme.plan` to return.

    Parameters
    ----------
    draw
        ``draw(key)`` returns one weight a row, on the scale of counts. If the weights always total
        less than the number of rows that have any, they are taken as shares, and scaled up to that
        number. A `weighted` statistic gets them as they are drawn.
    whole
        True promises whole numbers, so that ``on_host`` can repeat rows instead.

    Examples
    --------
    >>> import jax, jaxresample as jrs
    >>> plan = jrs.schemes.Weights(lambda key: jax.random.poisson(key, 1, [100]), whole=True)
    >>> plan.draw(jax.random.key(0)).shape
    (100,)
    """

    draw: Callable[[jax.Array], jax.Array]
    whole: bool = False

    gives_data = False

    @property
    def whole_weights(self) -> bool:
        return self.whole

    def weights(self, rows: int, dtype: DTypeLike, token: jax.Array) -> jax.Array:
        weights = jnp.asarray(self.draw(token))
        if weights.shape != (rows,):
            raise ValueError(
                f"Weights(draw) needs one weight a row from draw: return shape ({rows},), "
                f"not {weights.shape}."
            )
        return weights.astype(dtype)

    def in_counts(self) -> "Weights":
        """Return the plan with `as_counts` applied, if its weights are shares.

        Many draws decide that together, since random counts total less than n half the time.
        """

        def drawn(key: jax.Array) -> jax.Array:
            return 1.0 * jnp.asarray(self.draw(key))

        def falls_short(key: jax.Array) -> jax.Array:
            return (weights := drawn(key)).sum() < jnp.maximum((weights != 0).sum(), 1)

        def counts(key: jax.Array) -> jax.Array:
            weights = drawn(key)
            return jnp.where(shares, as_counts(weights), weights)

        shares = lax.map(falls_short, jax.random.split(jax.random.key(0), _DRAWS_TO_JUDGE)).all()
        return Weights(counts, self.whole)


@dataclass(frozen=True, eq=False)
class Simulated(Plan):
    """A plan that draws new data, for `Scheme.plan` to return.

    Parameters
    ----------
    draw
        ``draw(key)`` returns data shaped like the original: a tuple for several data arguments.

    Examples
    --------
    >>> import jax, jaxresample as jrs
    >>> plan = jrs.schemes.Simulated(lambda key: jax.random.normal(key, [100]))
    >>> plan.draw(jax.random.key(0)).shape
    (100,)
    """

    draw: Callable[[jax.Array], PyTree]

    gives_weights = False

    def resample(self, sample: PyTree, token: jax.Array) -> PyTree:
        drawn = self.draw(token)
        if len(sample) == 1 and isinstance(sample[0], Record):  # It may be a tuple itself.
            drawn = as_record(drawn)
        drawn = tuple(drawn) if isinstance(drawn, tuple | list) else (drawn,)
        drawn = without_encodings(tuple(map(as_record, drawn)))
        expected, found = (
            jax.tree.map(np.shape, tree) for tree in (without_encodings(sample), drawn)
        )
        if expected != found:
            raise ValueError(
                f"The sampler must return data shaped like the original, {expected}, but it "
                f"returned {found}. Pass shape=x.shape to the random function, and return a tuple "
                "for several data arguments."
            )
        leaves = [jnp.asarray(new).astype(float_type(sample)) for new in jax.tree.leaves(drawn)]
        return jax.tree.unflatten(jax.tree.structure(sample), leaves)


@dataclass(frozen=True, eq=False)
class PlannedSample:
    """One sample with the plan that resamples it: that sample's part of each replicate.

    Its methods take a replicate's number.
    """

    sample: Sample
    plan: Plan
    placement: Placement
    to_key: Callable[[jax.Array], KeyOrNumber] = lambda number: number
    """Maps that number to what the plan takes: a random key, or by default the number itself."""
    pooled: bool = False
    """Whether ``sample`` holds the rows of other samples too."""

    def rows_suffice(self, steps: float) -> bool:
        """Whether a statistic of so many steps a row should forgo its shortcut.

        A trace compiles and differentiates a shortcut beside its fallback, and on a CPU it gathers
        the rows for both. So the shortcut pays only if it spares much work on each row.
        """
        gathers = self.plan.gives_data and not (self.plan.sums_ahead or self.plan.prefers_weights)
        return self.placement.traced and self.placement.on_cpu and gathers and steps <= _FEW_STEPS

    def resample(self, number: jax.Array) -> Sample:
        return self.plan.resample(self.sample, self.to_key(number))

    def weights(self, number: jax.Array) -> jax.Array:
        rows, dtype = row_count(self.sample), float_type(self.sample)
        return self.plan.weights(rows, dtype, self.to_key(number))

    def fails(self, number: jax.Array) -> jax.Array | bool:
        """Whether a user's plan drew a row that does not exist. A statistic may hide its NaN."""
        if not isinstance(self.plan, Rows):
            return False
        return _any_out_of_range(self.plan.rows(self.to_key(number)), row_count(self.sample))

    def totals(self, table: jax.Array) -> Totals:
        of_key = self.plan.totals(table, self.placement)
        return lambda number: of_key(self.to_key(number))


def shared(function: Callable[[jax.Array], _T]) -> Callable[[jax.Array], _T]:
    """Let the parts of one replicate call ``function`` on the same key, and trace it once."""
    last: tuple[jax.Array, _T] | None = None

    def once(key: jax.Array) -> _T:
        nonlocal last
        if last is None or last[0] is not key:
            last = key, function(key)
        return last[1]

    return once


def as_counts(weights: jax.Array) -> jax.Array:
    """Scale up weights that are shares: those that total less than the rows that have any."""
    total, rows = weights.sum(), (weights != 0).sum().astype(weights.dtype)
    shares = (total > 0) & (total < rows)
    return weights * jnp.where(shares, rows / jnp.where(shares, total, 1), 1)
