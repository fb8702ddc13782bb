"""What every plan offers, and the three plans that users can build from a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import UNCHECKED, Array, Sample, Tree, float_type, row_count, take
from jaxresample._draws import sums
from jaxresample._engine import Placement
from jaxresample._inputs.named import without_kinds

Totals: TypeAlias = Callable[[Any], tuple[Array, Array]]
"""Maps a token to a table's weighted column sums, and the total weight."""

Ranks: TypeAlias = Callable[[int], np.ndarray]
"""Maps a resample's size to the ranks wanted from it, increasing and counted from zero."""

WIDE_TABLE = 48
"""From this many columns on, multiplying by counts is faster than gathering rows."""

_MOST_COLUMNS_TO_FUSE = 5  # Enough for a correlation. Each one adds to the time to compile.


class Plan:
    """One way to resample one sample. Shortcuts are optional, and never change the distribution."""

    sums_ahead = False
    """Whether `totals` adds up the rows once, and not for each replicate."""

    @property
    def gives_data(self) -> bool:
        """Whether `resample` works, which needs every resample to have one shape."""
        return True

    @property
    def gives_weights(self) -> bool:
        return True

    @property
    def whole_weights(self) -> bool:
        return True

    def total(self, rows: int) -> int | None:
        """What every replicate's weights add up to, if that is fixed and known."""
        return None

    def resample(self, sample: Tree, token: Any) -> Tree:
        raise NotImplementedError

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        raise NotImplementedError

    def totals(self, table: Array, placement: Placement) -> Totals:
        add_up = sums.of_few_columns if table.shape[1] <= _MOST_COLUMNS_TO_FUSE else sums.by_product
        return lambda token: add_up(self.weights(len(table), table.dtype, token), table)

    def order_statistics(self, values: Array, ranks: Ranks) -> tuple[int, Callable] | None:
        """The resample's size and a map from a token to its values at ``ranks``, if cheap."""
        return None


class RowPlan(Plan):
    """A plan that picks a fixed number of rows."""

    def rows(self, token: Any) -> Array:
        raise NotImplementedError

    def resample(self, sample: Tree, token: Any) -> Tree:
        return take(sample, self.rows(token))

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        return jnp.zeros(rows, dtype).at[self.rows(token)].add(1, **UNCHECKED)

    def totals(self, table: Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE:
            return super().totals(table, placement)

        def gathered_sums(token: Any) -> tuple[Array, Array]:
            drawn = self.resample(table, token)
            return drawn.sum(axis=0), len(drawn)

        return gathered_sums


@dataclass(frozen=True, eq=False)
class TrustedRows(RowPlan):
    """Rows from a function that is known to stay in range."""

    draw: Callable[[Any], Array]
    size: int

    def total(self, rows: int) -> int:
        return self.size

    def rows(self, token: Any) -> Array:
        return self.draw(token)


@dataclass(frozen=True, eq=False)
class Rows(RowPlan):
    """A plan in which ``draw(key)`` gives the row numbers of a resample.

    A number outside 0 to n - 1 makes its replicate fail.
    """

    draw: Callable[[Any], Array]

    def rows(self, token: Any) -> Array:
        rows = jnp.asarray(self.draw(token))
        if rows.ndim != 1 or not jnp.issubdtype(rows.dtype, jnp.integer):
            raise ValueError(
                f"Rows(draw) needs a 1-D integer array from draw, not {rows.dtype} of shape "
                f"{rows.shape}. For weights use Weights(draw); for data, Simulated(draw)."
            )
        return rows

    def resample(self, sample: Tree, token: Any) -> Tree:
        rows = self.rows(token)
        return jax.tree.map(
            lambda leaf: leaf.at[rows].get(mode="fill", wrap_negative_indices=False), sample
        )

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        drawn = self.rows(token)
        counts = jnp.zeros(rows, dtype).at[drawn].add(1, mode="drop")
        return jnp.where(((drawn >= 0) & (drawn < rows)).all(), counts, jnp.nan)


@dataclass(frozen=True, eq=False)
class Weights(Plan):
    """A plan in which ``draw(key)`` gives one weight a row, on the scale of counts.

    ``whole=True`` promises whole numbers, so that ``on_host`` can repeat rows instead.
    """

    draw: Callable[[Any], Array]
    whole: bool = False

    @property
    def gives_data(self) -> bool:
        return False

    @property
    def whole_weights(self) -> bool:
        return self.whole

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        weights = jnp.asarray(self.draw(token))
        if weights.shape != (rows,):
            raise ValueError(
                f"Weights(draw) needs one weight a row from draw: return shape ({rows},), "
                f"not {weights.shape}."
            )
        return weights.astype(dtype)

    def in_counts(self) -> "Weights":
        return Weights(lambda key: as_counts(1.0 * jnp.asarray(self.draw(key))), self.whole)


@dataclass(frozen=True, eq=False)
class Simulated(Plan):
    """A plan in which ``draw(key)`` gives new data, shaped like the original.

    For several data arguments it returns a tuple.
    """

    draw: Callable[[Any], Tree]

    @property
    def gives_weights(self) -> bool:
        return False

    def resample(self, sample: Tree, token: Any) -> Tree:
        drawn = self.draw(token)
        drawn = tuple(drawn) if isinstance(drawn, tuple | list) else (drawn,)
        drawn = without_kinds(drawn)
        expected, found = (jax.tree.map(np.shape, tree) for tree in (without_kinds(sample), drawn))
        if expected != found:
            raise ValueError(
                f"The sampler must return data shaped like the original, {expected}, but it "
                f"returned {found}. Pass shape=x.shape to the random function, and return a tuple "
                "for several data arguments."
            )
        leaves = [jnp.asarray(new).astype(float_type(sample)) for new in jax.tree.leaves(drawn)]
        return jax.tree.unflatten(jax.tree.structure(sample), leaves)


@dataclass(frozen=True, eq=False)
class Part:
    """One sample's share of a replicate: its data, its plan, and the plan's token."""

    sample: Sample
    plan: Plan
    placement: Placement
    token: Callable[[Array], Any] = lambda number: number
    pooled: bool = False
    """Whether ``sample`` holds the rows of other samples too."""

    def resample(self, number: Array) -> Sample:
        return self.plan.resample(self.sample, self.token(number))

    def weights(self, number: Array) -> Array:
        rows, dtype = row_count(self.sample), float_type(self.sample)
        return self.plan.weights(rows, dtype, self.token(number))

    def totals(self, table: Array) -> Totals:
        of_token = self.plan.totals(table, self.placement)
        return lambda number: of_token(self.token(number))


def shared(function: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Let the parts of one replicate call ``function`` on the same token, and trace it once."""
    last: list[Any] = []

    def once(token: Any) -> Array:
        if not last or last[0] is not token:
            last[:] = token, function(token)
        return last[1]

    return once


def as_counts(weights: Array) -> Array:
    """Weights that total less than the rows that have any are shares, and are scaled up to that."""
    total, rows = weights.sum(), (weights != 0).sum().astype(weights.dtype)
    shares = (total > 0) & (total < rows)
    return weights * jnp.where(shares, rows / jnp.where(shares, total, 1), 1)
