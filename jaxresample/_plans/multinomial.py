"""The ordinary bootstrap, drawn as a count for each row.

n draws among n rows can be made in two steps: how many fall in each part of the sample, which is a
multinomial, and then which rows they are within it. If a part is a block of rows, the reads stay in
the cache. If it is a row that stands for many equal ones, there is no second step.
"""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import UNCHECKED, Array, matmul, take
from jaxresample._engine import Placement
from jaxresample._plans import bits
from jaxresample._plans.base import WIDE_TABLE, OrderStatistics, Plan, Ranks, RowPlan, Totals
from jaxresample._plans.binomial import multinomial, tree_of
from jaxresample._plans.indices import one_by_one, shuffle_within
from jaxresample._plans.replacement import WithReplacement
from jaxresample._plans.sums import sum_rows, weighted_totals

LARGEST_WHOLE = 2**16
"""So many rows fit in the cache, and are drawn as one block."""

_DIGITS = 5
_BITS_IN_A_DIGIT = 12
_BLOCK = 2**_BITS_IN_A_DIGIT
# Where the binomials and the order of the rows begin in a replicate's stream.
_WORDS_BEFORE_COUNTS, _WORDS_BEFORE_ORDER = 2**32, 2**31


def by_blocks(rows: int) -> Plan:
    return WithReplacement(rows, rows) if rows <= LARGEST_WHOLE else ByBlocks(rows)


class _OfCounts(RowPlan):
    """A plan that defines `weights`. Its rows are those, repeated and shuffled."""

    size: int

    prefers_weights = True

    def total(self, rows: int) -> int:
        return self.size

    def rows(self, key: jax.Array) -> jax.Array:
        places, counts = lax.iota(np.int32, self.size), self.weights(self.size, np.int32, key)
        repeated = jnp.repeat(places, counts, total_repeat_length=self.size)
        starts, sizes = jnp.zeros_like(places), jnp.full_like(places, self.size)
        return take(repeated, shuffle_within(bits.skip(key, _WORDS_BEFORE_ORDER), starts, sizes))


@dataclass(frozen=True, eq=False)
class ByBlocks(_OfCounts):
    """Splits the draws among blocks of `_BLOCK` rows and the rows left over.

    A word holds `_DIGITS` rows of a block. Each block owns as many words as it could ever need.
    """

    size: int

    def weights(self, rows: int, dtype: DTypeLike, key: jax.Array) -> jax.Array:
        words, others, is_drawn = self._draw(key)
        blocks, places = jnp.indices((len(words), _WORDS), np.int32, sparse=True)
        within = jnp.stack(_digits(key, blocks * _WORDS + places), axis=-1)
        ones = jnp.broadcast_to((places < words[:, None])[..., None], within.shape)
        counts = jnp.zeros(rows, np.int32).at[others].add(is_drawn.astype(np.int32), **UNCHECKED)
        drawn = _BLOCK * blocks[..., None] + within
        return counts.at[drawn].add(ones.astype(np.int32), **UNCHECKED).astype(dtype)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        if table.shape[1] >= WIDE_TABLE:
            return lambda key: (matmul(self.weights(self.size, table.dtype, key), table), self.size)

        def totals(key: jax.Array) -> tuple[jax.Array, int]:
            words, others, is_drawn = self._draw(key)

            def of_words(block: jax.Array, rows: jax.Array) -> jax.Array:
                places = lax.iota(np.int32, _WORDS)
                digits = _digits(key, block * _WORDS + places)
                drawn = functools.reduce(lax.add, (take(rows, each) for each in digits))
                return jnp.where((places < take(words, block))[:, None], drawn, 0)

            def add(sums: jax.Array, block: jax.Array) -> tuple[jax.Array, None]:
                rows = lax.dynamic_slice_in_dim(table, block * _BLOCK, _BLOCK)
                return sums + sum_rows(of_words(block, rows), placement), None

            start = sum_rows(jnp.where(is_drawn[:, None], take(table, others), 0), placement)
            blocks, width = lax.iota(np.int32, len(words)), table.shape[1]
            if placement.on_cpu:
                step = jax.checkpoint(add, prevent_cse=False) if placement.traced else add
                return lax.scan(step, start, blocks)[0], self.size
            # A loop would cost a GPU several launches for each block.
            whole = table[: len(words) * _BLOCK].reshape(-1, _BLOCK, width)
            terms = jax.vmap(of_words)(blocks, whole).reshape(-1, width)
            return start + sum_rows(terms, placement), self.size

        return totals

    def order_statistics(self, values: jax.Array, ranks: Ranks) -> OrderStatistics:
        return WithReplacement(self.size, self.size).order_statistics(values, ranks)

    def _draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return each block's number of whole words, some other rows, and which are drawn.

        The others come from each block's next word, and from the rows left over.
        """
        blocks, left = divmod(self.size, _BLOCK)
        sizes = np.array([_BLOCK] * blocks + [left] * bool(left))
        counts = _counts(key, tree_of(sizes), np.dtype(np.int32))
        (words, spare), numbers = jnp.divmod(counts[:blocks], _DIGITS), lax.iota(np.int32, blocks)
        others = [_BLOCK * numbers + each for each in _digits(key, numbers * _WORDS + words)]
        is_drawn = [digit < spare for digit in range(_DIGITS)]
        if left:
            last = one_by_one(bits.skip(key, blocks * _WORDS), left, _most_draws(left))
            others.append(blocks * _BLOCK + last)
            is_drawn.append(lax.iota(np.int32, len(last)) < counts[-1])
        return words, jnp.concatenate(others), jnp.concatenate(is_drawn)


@dataclass(frozen=True, eq=False)
class ByCounts(_OfCounts):
    """Draws among rows that stand for ``counts`` equal ones. The sample has ``copies`` of each."""

    counts: np.ndarray
    copies: np.ndarray

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.counts.sum())

    @property
    def gives_data(self) -> bool:
        return int(self.copies.sum()) == self.size

    def weights(self, rows: int, dtype: DTypeLike, key: jax.Array) -> jax.Array:
        drawn = _counts(key, tree_of(self.counts), np.dtype(dtype))
        if rows == len(drawn):
            return drawn
        return jnp.zeros(rows, dtype).at[self._firsts].set(drawn, unique_indices=True, **UNCHECKED)

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        distinct, tree = take(table, self._firsts), tree_of(self.counts)
        return lambda key: weighted_totals(_counts(key, tree, table.dtype), distinct)

    @property
    def _firsts(self) -> np.ndarray:
        return (np.cumsum(self.copies) - self.copies).astype(np.int32)


def _most_draws(rows: int) -> int:
    """Return more draws than so many rows get, but for once in 10**17."""
    return rows + math.ceil(8.5 * math.sqrt(rows)) + 16


_WORDS = _most_draws(_BLOCK) // _DIGITS + 1


@functools.partial(jax.jit, static_argnames="dtype")
@bits.wide
def _counts(key: jax.Array, tree: Array, dtype: np.dtype) -> jax.Array:
    state = bits.state_of(bits.skip(key, _WORDS_BEFORE_COUNTS))
    return multinomial(state, jnp.asarray(tree, np.float64)).astype(dtype)


@jax.jit
@bits.wide
def _digits(key: jax.Array, places: jax.Array) -> list[jax.Array]:
    """Return the rows of a block that the words at some places hold."""
    words = bits.word(bits.state_of(key), places)
    shifted = (words >> np.uint64(_BITS_IN_A_DIGIT * at) for at in range(_DIGITS))
    return [(each & np.uint64(_BLOCK - 1)).astype(np.int32) for each in shifted]
