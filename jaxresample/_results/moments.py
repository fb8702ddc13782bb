"""Moments of replicates that skip failures and merge stably (Pébay, 2008).

Replicates lie along the second axis from the end, and components along the last.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxresample._base.arrays import Array, divide, matmul, namespace, root
from jaxresample._engine.threads import map_tiles
from jaxresample._results.base import pytree
from jaxresample._results.storage import Stored

_LARGEST_COVARIANCE = 256  # In components, for a result without replicates.


@np.errstate(invalid="ignore")
def deviations(replicates: Array, estimate: Array) -> Array:
    """Return the replicates less the estimate, so that a constant's spread is exactly zero."""
    return replicates - estimate[..., None, :]


@pytree
class Moments(Stored):
    """Sums of centred powers, in multiples of ``unit`` so that they never overflow."""

    count: Array
    failed: Array
    mean: Array
    unit: Array
    squares: Array
    cubes: Array
    fourths: Array

    @classmethod
    def around(cls, replicates: Array, estimate: Array) -> "Moments":
        """Return the moments of the replicates less the estimate, block by block on the host."""
        if not (isinstance(replicates, np.ndarray) and isinstance(estimate, np.ndarray)):
            return cls.of(deviations(replicates, estimate))

        dtype = np.result_type(replicates, estimate)

        def of_tile(rows: slice, columns: slice) -> "Moments":
            block, centre = replicates[..., rows, columns], estimate[..., columns]
            # NumPy sums fastest, and most accurately, along an axis that is contiguous. The
            # steps reuse this copy, because fresh memory costs more than the arithmetic.
            block = block.astype(dtype, "F")
            with np.errstate(invalid="ignore"):
                block -= centre[..., None, :]
            return cls._of_finite(block) if np.isfinite(block).all() else cls.of(block)

        tiles = map_tiles(of_tile, *replicates.shape[-2:])
        strips = [functools.reduce(cls.merge, each) for each in tiles]
        if len(strips) == 1:
            return strips[0]
        by_component = (replace(each, failed=each.count) for each in strips)
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *by_component)
        failed = strips[0].failed
        if any(np.any(each.failed) for each in strips):  # A replicate may fail in several strips.
            failed = (~np.isfinite(deviations(replicates, estimate)).all(axis=-1)).sum(axis=-1)
        return replace(joined, failed=failed)

    @classmethod
    @np.errstate(all="ignore")
    def of_each(cls, runs: np.ndarray, estimates: np.ndarray) -> list["Moments | None"]:
        """Return `around` for each of a stack of runs, or None for one that is not all finite."""
        stacked = cls._of_finite(np.subtract(runs.mT, estimates[..., None], order="C").mT)
        each = (cls(*fields) for fields in zip(*jax.tree.leaves(stacked), strict=True))
        return [x if np.isfinite(x.mean).all() else None for x in each]

    @classmethod
    def of(cls, values: Array, included: Array | None = None) -> "Moments":
        """Return the moments of the finite values, in the rows that are ``included``."""
        xp = namespace(values)
        finite = xp.isfinite(values)
        included = xp.asarray(True if included is None else included)
        usable = finite & xp.broadcast_to(included[..., None], values.shape)
        count = usable.sum(axis=-2).astype(values.dtype)
        values = xp.where(usable, values, 0)
        mean = divide(values.sum(axis=-2), count, otherwise=0)
        centred = xp.where(usable, values - mean[..., None, :], 0)
        failed = (~finite.all(axis=-1) & xp.broadcast_to(included, values.shape[:-1])).sum(axis=-1)
        return cls(count, failed, mean, *_power_sums(centred))

    @classmethod
    def _of_finite(cls, scratch: np.ndarray) -> "Moments":
        """Return the moments of finite values, overwriting them."""
        mean = scratch.mean(axis=-2)
        scratch -= mean[..., None, :]
        count = np.full_like(mean, scratch.shape[-2])
        return cls(count, np.zeros(mean.shape[:-1], np.int64)[()], mean, *_power_sums(scratch))

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of replicates together."""
        xp = namespace(self.count, other.count)
        count = self.count + other.count
        mine, theirs = divide(self.count, count, 0), divide(other.count, count, 0)
        gap = other.mean - self.mean
        unit = xp.maximum(xp.maximum(self.unit, other.unit), _power_of_two(xp.abs(gap)))
        (a2, a3, a4), (b2, b3, b4) = self._sums_in(unit), other._sums_in(unit)
        step, cross = divide(gap, unit, 0), count * mine * theirs
        return Moments(
            count,
            self.failed + other.failed,
            self.mean + gap * theirs,
            unit,
            a2 + b2 + step**2 * cross,
            a3 + b3 + step**3 * cross * (mine - theirs) + 3 * step * (mine * b2 - theirs * a2),
            a4
            + b4
            + step**4 * cross * (mine**2 - mine * theirs + theirs**2)
            + 6 * step**2 * (mine**2 * b2 + theirs**2 * a2)
            + 4 * step * (mine * b3 - theirs * a3),
        )

    @property
    def average(self) -> Array:
        return namespace(self.count).where(self.count > 0, self.mean, np.nan)

    def spread(self, ddof: int) -> Array:
        """Return the standard deviation, with divisor count - ddof."""
        return self.unit * root(
            divide(self.squares, namespace(self.count).maximum(self.count - ddof, 0))
        )

    def spread_error(self) -> Array:
        """Return the standard error of `spread`, by the delta method."""
        excess = divide(self.fourths, self.squares**2, otherwise=0) - divide(1, self.count)
        return self.spread(1) * root(namespace(self).maximum(excess, 0)) / 2

    def _sums_in(self, unit: Array) -> tuple[Array, Array, Array]:
        ratio = divide(self.unit, unit, otherwise=0)
        return self.squares * ratio**2, self.cubes * ratio**3, self.fourths * ratio**4


@pytree
class Products(Stored):
    """Sums of centred products. Entry (i, j) covers the replicates where both i and j succeeded."""

    count: Array
    mean: Array
    """Component i's mean over those replicates."""
    sums: Array

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, values: Array, included: Array | None = None) -> "Products":
        xp = namespace(values)
        usable = (
            xp.isfinite(values) if included is None else xp.isfinite(values) & included[:, None]
        )
        marks, values = usable.astype(values.dtype), xp.where(usable, values, 0)
        pivot = divide(values.sum(axis=-2), marks.sum(axis=-2), otherwise=0)
        centred = marks * (values - pivot[..., None, :])
        count = matmul(marks.mT, marks)
        mean = divide(matmul(centred.mT, marks), count, otherwise=0)
        sums = matmul(centred.mT, centred) - count * mean * mean.mT
        return cls(count, mean + pivot[..., None], sums)

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, other: "Products") -> "Products":
        count, gap = self.count + other.count, other.mean - self.mean
        theirs = divide(other.count, count, otherwise=0)
        sums = self.sums + other.sums + gap * gap.mT * self.count * theirs
        return Products(count, self.mean + gap * theirs, sums)

    def covariance(self, ddof: int) -> Array:
        return divide(self.sums, namespace(self).maximum(self.count - ddof, 0))

    def about_zero(self) -> Array:
        """Return the mean products of the values themselves."""
        return self.covariance(0) + self.mean * self.mean.mT


class Summary(NamedTuple):
    """What stands in for replicates that are not kept. Both parts are of their deviations."""

    moments: Moments
    products: Products | None = None

    @classmethod
    def of(cls, gaps: Array, included: Array) -> "Summary":
        """Summarise the ``included`` rows of a chunk, inside a program."""
        fits = gaps.shape[-1] <= _LARGEST_COVARIANCE
        return cls(Moments.of(gaps, included), Products.of(gaps, included) if fits else None)

    @classmethod
    def around(cls, replicates: Array, estimate: Array, kept: bool = False) -> "Summary":
        """Summarise finished replicates. Those that are ``kept`` need no products."""
        return cls(Moments.around(replicates, estimate)).with_products(replicates, estimate, kept)

    def with_products(self, replicates: Array, estimate: Array, kept: bool) -> "Summary":
        if kept or len(estimate) > _LARGEST_COVARIANCE:
            return self
        return self._replace(products=Products.of(deviations(replicates, estimate)))

    def merge(self, other: "Summary") -> "Summary":
        products = self.products and other.products and self.products.merge(other.products)
        return Summary(self.moments.merge(other.moments), products)


def length(values: Array, weights: Array | float = 1) -> Array:
    """Return the root of each column's weighted sum of squares, which need not fit in a float."""
    unit = namespace(values).abs(values).max(axis=-2, keepdims=True)
    return unit[..., 0, :] * root((weights * divide(values, unit, otherwise=0) ** 2).sum(axis=-2))


def _power_sums(centred: Array) -> tuple[Array, ...]:
    """Return a unit, and in it the sums of powers 2, 3 and 4. A NumPy input is overwritten."""
    xp = namespace(centred)
    unit = _power_of_two(xp.maximum(centred.max(axis=-2), -centred.min(axis=-2)))
    centred /= xp.where(unit == 0, 1, unit)[..., None, :]
    squares = centred * centred
    cubes, fourths = _column_products(squares, centred), _column_products(squares, squares)
    return unit, squares.sum(axis=-2), cubes, fourths


def _column_products(left: Array, right: Array) -> Array:
    if namespace(left) is np:  # It needs no temporary array.
        return np.einsum("...ij,...ij->...j", left, right)
    return (left * right).sum(axis=-2)


def _power_of_two(size: Array) -> Array:
    """Return a power of two near ``size``, or zero: an exact divisor with no derivative."""
    xp = namespace(size)
    return xp.where(size > 0, xp.ldexp(xp.full_like(size, 0.5), xp.frexp(size)[1]), 0)
