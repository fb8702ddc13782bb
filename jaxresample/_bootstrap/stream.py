"""The Poisson bootstrap of a stream: rows that are never in one place.

A stream is cut into blocks of rows. Each block gives its sums for the sample and for every
replicate, the blocks' sums are added, and the statistic is computed from the totals.
`stream_batches` takes the blocks from `Batches`, and `stream_shards` from sharded arrays.

A sums form centres its columns on pivots. Every block is put after the same few pivot rows, so
that all have the same pivots and their sums can be added.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jax.typing import DTypeLike

from jaxresample._base.arrays import (
    Array,
    PyTree,
    Sample,
    all_finite,
    float_type,
    namespace,
    row_count,
    take,
)
from jaxresample._bootstrap.acceleration import Acceleration
from jaxresample._bootstrap.result import BootstrapResult, Source
from jaxresample._bootstrap.summarise import Replicates, summarise
from jaxresample._core.inspect import keys_for
from jaxresample._derive.derivation import Derivation, DerivedForm
from jaxresample._derive.polynomials import ROUNDINGS_IN_A_TOTAL
from jaxresample._derive.sizes import UNKNOWN, largest_total
from jaxresample._derive.steps import Underivable
from jaxresample._engine import Engine, Job
from jaxresample._engine.chunks import power_of_two_below
from jaxresample._engine.memory import require_memory
from jaxresample._jaxpr.graph import bind, rewritten, trace
from jaxresample._plans.poisson import weighted_sums
from jaxresample._results.base import count_of
from jaxresample._results.checks import warn_if_wild, warn_of_failures
from jaxresample._results.doubts import OneOf, check, check_if, possibly, warn_if
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Moments, Summary
from jaxresample._schemes.base import Traits
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.derived import Derived

TRIAL_ROWS = 256
"""The statistic is first tried on at least this many rows."""
PIVOT_ROWS = 128
SLICE_ROWS = 4096
"""A block's table is made so many rows at a time, so the statistic is traced at one size."""

_MOST_ROWS_IN_A_BLOCK = 2**17
_MOST_VALUES_IN_A_BLOCK = 2**22
_LARGEST_ARRAY_TO_MAKE = 2**22
_COMPARISONS = ("eq", "ne", "ge", "gt", "le", "lt")
_NUDGES = 8
_USUAL_ROUNDINGS = 4


class BlockConstants(NamedTuple):
    """The arrays that are the same for every block."""

    captured: Sequence[Array]
    pivot_rows: Sequence[Array]


class StreamValues(NamedTuple):
    """The flat statistic, computed from a stream's totals."""

    estimate: Array
    replicates: Array
    lost: Array
    """For each component, whether its sums cancel so far that rounding decides it."""


class Stream(abc.ABC):
    """Blocks of rows whose sums are added. A subclass says where the blocks come from."""

    sums: "BlockSums"
    constants: BlockConstants
    engine: Engine
    nan_policy: str
    rerun: Source
    why_no_bca: str | None
    gathered: Callable[[int], BootstrapResult] | None = None
    """Bootstraps the same rows in one place, if they can be brought there."""

    @abc.abstractmethod
    def totals(self, seed: Array, count: int) -> Array:
        """Add up the blocks' sums: a row for the sample, and then one for each replicate."""

    def values(self, totals: Array) -> StreamValues:
        return self.sums.values(self.engine, self.constants, totals)

    def acceleration(self, totals: Array, values: StreamValues) -> Array | None:
        """Return BCa's acceleration, if the rows can be read a second time."""
        return None


def bootstrap_stream(stream: Stream, seed: Array, count: int, keep: bool) -> BootstrapResult:
    """Add up the stream's blocks, compute the statistic from the totals, and summarise it."""
    layout = stream.sums.layout
    require_memory(count, stream.sums.width + layout.size, "Lower n_resamples.")
    totals = stream.totals(seed, count)
    estimate, replicates, lost = values = stream.values(totals)
    if stream.gathered and lost.any():
        return stream.gathered(count)
    kept, summary = replicates if keep else None, Summary.around(replicates, estimate, keep)
    epsilon = float(np.finfo(estimate.dtype).eps)
    found = Replicates(layout, estimate, count, kept, summary, epsilon, stream.rerun)
    acceleration = stream.acceleration(totals, values) if keep else None
    result = summarise(found, [Traits(stream.why_no_bca)], Acceleration(acceleration))
    _warn_of_doubts(stream, estimate, kept, summary.moments, count, lost)
    return result


@check
def _warn_of_doubts(
    stream: Stream, estimate: Array, kept: Array | None, moments: Moments, count: int, lost: Array
) -> None:
    layout = stream.sums.layout
    if possibly(lost):
        warn_if(
            lost.any(),
            "Do not trust the estimate, se or interval of {name}: the sums behind it cancel, "
            "and may have lost every digit. If some rows lie far from the first ones, subtract a "
            "typical value from them inside the statistic, or pass the whole table. If it is the "
            "same on every resample, it needs no interval.",
            name=OneOf(tuple(label or layout.title for label in layout.labels()), lost.argmax()),
        )
    check_if(
        stream.nan_policy != "propagate" or all_finite(estimate),
        lambda: warn_of_failures(layout, estimate, count_of(moments.failed), count),
    )
    some_rows = stream.constants.pivot_rows
    warn_if_wild(layout, estimate, kept, moments, float(np.finfo(estimate.dtype).eps), some_rows)


@dataclass(frozen=True)
class BlockSums:
    """A statistic's sums form, applied to blocks. It holds no arrays, so it can key a cache."""

    form: DerivedForm
    layout: Layout
    columns: int
    """The values in one row of the data."""

    @classmethod
    def of(cls, derivation: Derivation, layout: Layout) -> "BlockSums":
        values = sum(leaf.size for leaf in jax.tree.leaves(derivation.samples))
        return cls(_sums_form(derivation), layout, values // derivation.rows[0])

    @property
    def name(self) -> Hashable:
        return self.form.stages, self.layout.shapes

    @property
    def width(self) -> int:
        """The columns of the table: one for each sum, and a last one for the total weight."""
        return self.form.widths[0] + 1

    @property
    def capacity(self) -> int:
        """The most rows in a block: a power of two, and whole slices."""
        rows = _MOST_VALUES_IN_A_BLOCK // max(self.width, self.columns, self.layout.size)
        return max(min(power_of_two_below(rows), _MOST_ROWS_IN_A_BLOCK), SLICE_ROWS)

    def table(self, constants: BlockConstants, block: Sequence[Array], wanted: Array) -> jax.Array:
        """Return each row's terms of the sums, with zeros in the rows that are not ``wanted``."""

        def of_slice(rows: Sequence[Array]) -> jax.Array:
            (table,), _ = self._set_up(constants, rows)
            ones = jnp.ones((SLICE_ROWS, 1), float_type(rows))
            return ones if table is None else jnp.hstack([table[PIVOT_ROWS:], ones])

        slices = [leaf.reshape(-1, SLICE_ROWS, *leaf.shape[1:]) for leaf in block]
        return jnp.where(wanted[:, None], lax.collapse(lax.map(of_slice, slices), 0, 2), 0)

    def evaluate(
        self, engine: Engine, constants: BlockConstants, totals: Array
    ) -> tuple[Array, Array]:
        """Return the flat statistic of each row of ``totals``, and if it took a sum as zero."""

        def build(constants: BlockConstants, totals: jax.Array) -> Callable[[jax.Array], PyTree]:
            filler = [
                jnp.broadcast_to(x[:1], (SLICE_ROWS, *x.shape[1:])) for x in constants.pivot_rows
            ]
            _, prepared = self._set_up(constants, filler)

            def value(at: jax.Array) -> PyTree:
                own = take(totals, at)
                found, zeroed = self.form.stages.each(prepared, ([own[:-1]], [own[-1]]))
                return self.layout.flatten(found, totals.dtype), zeroed.astype(totals.dtype)

            return value

        job = engine.prepare(build, constants, totals, name=("values", self.name))
        return job.run(range(len(totals)), fixed_count=True)

    def values(self, engine: Engine, constants: BlockConstants, totals: Array) -> StreamValues:
        """Compute the estimate and the replicates, and find the components lost to rounding.

        No slower route can check a stream's totals. So those of the sample are nudged by more
        than their rounding error can be, to see how much of it would show.
        """
        xp, unit = namespace(totals), float(jnp.finfo(totals.dtype).eps)
        own, nudge = totals[:1], 4 * ROUNDINGS_IN_A_TOTAL
        signs = np.random.default_rng(0).choice([-1, 1], (_NUDGES, self.width)).astype(own.dtype)
        exact = (own == xp.round(own)) & (xp.abs(own) < 1 / unit)
        nudged = xp.where(exact, own, own + own * signs * nudge * unit)
        values, zeroed = self.evaluate(engine, constants, xp.concatenate([nudged, totals]))
        estimate, replicates = values[_NUDGES], values[_NUDGES + 1 :]
        # Zeroing moves a sum by up to the whole bound, and adds that to the spread as well.
        roundings = xp.where(zeroed[_NUDGES:].any(), ROUNDINGS_IN_A_TOTAL, _USUAL_ROUNDINGS)
        with np.errstate(invalid="ignore"):
            error = abs(values[:_NUDGES] - estimate[None]).max(axis=0) * roundings / nudge
            spread = xp.nan_to_num(Moments.around(replicates, estimate).spread(0))
            harmless = error <= xp.maximum(spread / 10, nudge * unit * abs(estimate))
        return StreamValues(estimate, replicates, xp.isfinite(estimate) & ~harmless)

    def _set_up(
        self, constants: BlockConstants, rows: Sequence[Array]
    ) -> tuple[list[jax.Array | None], list[jax.Array]]:
        joined = [jnp.concatenate(pair) for pair in zip(constants.pivot_rows, rows, strict=True)]
        return self.form.stages.once([*constants.captured, *joined])


def poisson_sums(
    engine: Engine, seed: Array, table: Array, used: Array | np.integer, where: Array
) -> Job:
    """Return a job for each replicate's sums over one block, as `weighted_sums` takes them."""

    def build(seed: jax.Array, *block: jax.Array) -> Callable[[jax.Array], jax.Array]:
        table, used, where = block
        return lambda at: weighted_sums(keys_for(seed, 0)(at), table, used, where, engine.placement)

    return engine.prepare(build, seed, table, used, where, name="Poisson totals")


def derive_for_blocks(
    statistic: Statistic, model: Sample, dtype: DTypeLike, traced: bool
) -> Derivation:
    """Derive a sums form in ``dtype`` for rows like those of ``model``, or raise `Underivable`."""
    if not (isinstance(statistic, Derived) or statistic.form == "sums"):
        raise Underivable("it is not a function of sums over the rows")
    rows, function = PIVOT_ROWS + SLICE_ROWS, statistic.evaluate_plainly
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape[1:]), dtype), model)
    derivation = Derivation(function, [types], {}, traced, pivot_rows=PIVOT_ROWS)
    _sums_form(derivation)
    if float_type(model) == dtype or not derivation.row_use().may_jump:
        return derivation
    return replace(derivation, function=_comparing_in_float32(function), traces={})


def checked_at(derivation: Derivation, rows: int) -> Derivation:
    """Return a derivation that also checks its use of ``len(x)`` at the stream's true size."""
    (own,) = derivation.rows
    if own // 4 <= rows <= largest_total(own):
        return derivation
    if rows > _LARGEST_ARRAY_TO_MAKE:
        made = trace(derivation.function, *derivation.samples)[1]  # As by np.ones(len(x)).
        rows = _LARGEST_ARRAY_TO_MAKE if any(own in np.shape(x) for x in made) else rows
    return replace(derivation, far_sizes=((rows,),))


def _sums_form(derivation: Derivation) -> DerivedForm:
    form = derivation.sums()
    if form.evidence:  # A rounded share of n is only known up to the sizes that were tried.
        raise Underivable(f"it {UNKNOWN}")
    return form


def _comparing_in_float32(function: Callable[[Sample], PyTree]) -> Callable[[Sample], PyTree]:
    """Keep float32 comparisons of widened rows: ``x > 0.3`` is false for a float32 0.3."""

    def compare(rows: int, equation: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
        types = [jax.typeof(each) for each in operands]
        if types[0].dtype == np.float64 and any(rows in each.shape for each in types):
            operands = tuple(lax.convert_element_type(each, np.float32) for each in operands)
        return bind(equation, *operands)

    def run(data: Sample) -> PyTree:
        rule = functools.partial(compare, row_count(data))
        return rewritten(function, dict.fromkeys(_COMPARISONS, rule))(data)

    return run
