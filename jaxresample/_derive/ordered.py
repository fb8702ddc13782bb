"""Sorted rows with weights. A row fills a run of places as long as its weight."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, divide, take

HIGHEST_DEGREE = 4
# The sums of t**0, t**1... over the whole numbers t below w.
_POWER_SUMS: list[Callable[[Array], Array]] = [
    lambda w: w,
    lambda w: w * (w - 1) / 2,
    lambda w: w * (w - 1) * (2 * w - 1) / 6,
    lambda w: (w * (w - 1) / 2) ** 2,
    lambda w: w * (w - 1) * (2 * w - 1) * (3 * w * w - 3 * w - 1) / 30,
]


@dataclass(frozen=True)
class Ordered:
    """At place p, within row i's run, the value is the sum of ``terms[d][i] * p**d``."""

    terms: Sequence[Array]
    weights: Array
    axis: int
    start: Array
    stop: Array
    """With ``start``, the window of places that slices have left."""

    def runs(self) -> tuple[Array, Array]:
        """Where each row's run begins within the window, and how much of it lies there."""
        ends = running_total(self.weights, self.axis)
        first = jnp.clip(ends - self.weights, self.start, self.stop)
        return first, jnp.clip(ends, self.start, self.stop) - first

    def total(self) -> Array:
        """The sum over the window's places."""
        first, length = self.runs()
        total = 0
        for degree, term in enumerate(self.terms):
            places = sum(
                math.comb(degree, power) * first ** (degree - power) * _POWER_SUMS[power](length)
                for power in range(degree + 1)
            )
            total += _absent_as_zero(term, length) * places
        return jnp.sum(total, axis=self.axis)

    def at(self, places: Array, whole: bool) -> Array:
        """The values at some of the window's places, along the sorted axis."""
        places = self.start + jnp.clip(places, 0, jnp.maximum(self.stop - self.start - 1, 0))
        if not whole:  # A place is then the mean over one unit of weight.

            def unit_from(place: Array) -> Array:
                unit = replace(self, start=place, stop=jnp.minimum(place + 1, self.stop))
                return divide(unit.total(), unit.runs()[1].sum(axis=self.axis))

            return jax.vmap(unit_from, out_axes=self.axis)(places)
        rows = jnp.apply_along_axis(_rows_at, self.axis, self.weights, places)
        value, *higher = (jnp.take_along_axis(x, rows, self.axis, mode="clip") for x in self.terms)
        along = lax.expand_dims(places, [at for at in range(value.ndim) if at != self.axis])
        for degree, term in enumerate(higher, 1):
            value += term * along**degree
        return (
            jnp.where(self.stop > self.start, value, np.nan) if value.dtype.kind == "f" else value
        )

    def reversed(self) -> "Ordered":
        total = self.weights.sum(axis=self.axis).reshape(-1)[0]
        term, weights = (jnp.flip(each, self.axis) for each in (*self.terms, self.weights))
        return Ordered([term], weights, self.axis, total - self.stop, total - self.start)

    def accumulated(self) -> "Ordered":
        """Running totals, which rise along a straight line within a run."""
        first, length = self.runs()
        values = _absent_as_zero(self.terms[0], length).astype(length.dtype)
        before = running_total(values * length, self.axis) - values * length
        return replace(self, terms=[before + values * (1 - first), values])


def ranks(values: Array, weights: Array, method: str) -> Array:
    """As ``rankdata`` gives each row of a vector, if every row stood as often as its weight."""
    order = jnp.argsort(values)
    totals = jnp.pad(running_total(take(weights, order), 0), (1, 0))
    below, through = (
        take(totals, jnp.searchsorted(take(values, order), values, side))
        for side in ("left", "right")
    )
    rank = {"average": (below + through + 1) / 2, "min": below + 1, "max": through}[method]
    return jnp.where(any_present(values != values, weights != 0, [0]), np.nan, rank)


def any_present(flags: Array, present: Array, axes: Sequence[int]) -> Array:
    """Flags such as "is NaN" are rarely set, and often known before any weights are."""

    def look() -> Array:
        return (flags & present).any(axis=tuple(axes))

    nothing = jax.eval_shape(look)
    return lax.cond(flags.any(), look, lambda: jnp.zeros(nothing.shape, bool))


def running_total(values: Array, axis: int) -> Array:
    return jnp.cumsum(values, axis)


def _absent_as_zero(values: Array, length: Array) -> Array:
    """Finite values stay, since a row at the window's edge has a derivative but no length."""
    return jnp.where((length != 0) | jnp.isfinite(values), values, 0)


def _rows_at(weights: Array, places: Array) -> Array:
    """Find each place's block of rows and then its row, with no long running total."""
    size = 2 ** (len(weights).bit_length() // 2)
    blocks = jnp.pad(weights, (0, -len(weights) % size)).reshape(-1, size)
    sums = blocks.sum(axis=1)
    passed = jnp.cumsum(sums)[None] <= places[:, None]
    block = jnp.minimum(passed.sum(axis=1, dtype=np.int32), len(blocks) - 1)
    left = places - jnp.where(passed, sums[None], 0).sum(axis=1)
    within = (jnp.cumsum(take(blocks, block), axis=1) <= left[:, None]).sum(axis=1, dtype=np.int32)
    return block * size + within
