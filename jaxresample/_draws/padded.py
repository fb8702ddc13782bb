"""The usual draws, with the number of rows as a value. Arrays have room for more rows than that."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import UNCHECKED, Array, take
from jaxresample._draws import bits
from jaxresample._draws.indices import indices_of_word, indices_per_word
from jaxresample._draws.tally import counted_in_bytes

_ROWS_PER_STEP = 8
_SHORT_RESAMPLE = 2**8  # Half the step is nearly as fast here, and compiles in 0.1 s less.
# A long resample is summed in several lanes, since rounding error grows with a sum's length.
_LONG_RESAMPLE = 2**12
_LANES_IF_LONG = 16


@jax.jit
@bits.wide
def sum_drawn_rows(key: Array, table: Array, rows: Array) -> Array:
    """Column sums of a resample of the first ``rows`` rows. The loop ends where they do."""
    state, per_word = bits.state_of(key), indices_per_word(len(table))
    lanes = _LANES_IF_LONG if len(table) > _LONG_RESAMPLE else 1
    lane = lax.iota(np.int32, lanes) if lanes > 1 else np.int32(0)
    per_step = lanes * _ROWS_PER_STEP if len(table) > _SHORT_RESAMPLE else per_word

    def add_rows(step: Array, total: Array) -> Array:
        for offset in range(0, per_step // per_word, lanes):
            word = step * (per_step // per_word) + offset + lane
            for digit, row in enumerate(indices_of_word(bits.word(state, word), rows, len(table))):
                wanted = word * per_word + digit < rows
                total = total + jnp.where(wanted[..., None], take(table, row), 0)
        return total

    zeros = jnp.zeros((*np.shape(lane), table.shape[1]), table.dtype)
    steps = lax.div(rows + (per_step - 1), np.int32(per_step))
    sums = lax.fori_loop(np.int32(0), steps, add_rows, zeros)
    return sums.sum(axis=0) if lanes > 1 else sums


@functools.partial(jax.jit, static_argnames="capacity")
def counts_of_draws(key: Array, rows: Array, capacity: int) -> Array:
    """How often a resample draws each of the first ``rows`` rows. The others' counts are junk."""

    def by_scatter() -> Array:
        return jnp.zeros(capacity, np.uint8).at[_indices(key, rows, capacity)].add(1, **UNCHECKED)

    draw = functools.partial(_indices, capacity=capacity)
    return lax.platform_dependent(
        cpu=lambda: counted_in_bytes(draw, capacity, key, rows), default=by_scatter
    )


@functools.partial(jax.jit, static_argnames="capacity")
@bits.wide
def _indices(key: Array, rows: Array, capacity: int) -> Array:
    """Each draw beyond the first ``rows`` names a row beyond them."""
    per_word = indices_per_word(capacity)
    words = bits.stored_words(bits.state_of(key), capacity // per_word)
    firsts = per_word * lax.iota(np.int32, len(words))
    runs = enumerate(indices_of_word(words, rows, capacity))
    return jnp.concatenate([jnp.where(firsts + at < rows, run, firsts + at) for at, run in runs])


@functools.partial(jax.jit, static_argnames="capacity")
@bits.wide
def shuffle(key: Array, rows: Array, capacity: int) -> Array:
    """The order that `shuffle_within` gives the first ``rows`` rows. The others stay last."""
    places, one = lax.iota(np.uint64, capacity), np.uint64(1)
    position_bits = (32 - lax.clz(jnp.maximum(rows - 1, 1))).astype(np.uint64)
    span = rows.astype(np.uint64) << (np.uint64(63) - 2 * position_bits)
    packed = (lax.rem(bits.words(bits.state_of(key), capacity), span) << position_bits) | places
    packed = lax.sort(
        jnp.where(places < rows.astype(np.uint64), packed, ~np.uint64(0)), is_stable=False
    )
    return jnp.minimum((packed & ((one << position_bits) - one)).astype(np.int32), rows - 1)
