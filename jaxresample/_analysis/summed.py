"""A statistic from the totals of parts of its rows, for samples that are never in one place.

Every part is laid after the same few rows, the anchor, which fix the pivots of its table.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.problem import keys_for
from jaxresample._arrays import Array, Sample, Tree, float_type, namespace, row_count, take
from jaxresample._derive.features import ROUNDINGS_IN_A_TOTAL
from jaxresample._derive.forms import Form, Reading
from jaxresample._derive.sizes import UNKNOWN, reach
from jaxresample._derive.steps import Underivable
from jaxresample._engine import Engine, Job
from jaxresample._engine.chunks import power_of_two_below
from jaxresample._graphs.graph import bind, trace
from jaxresample._graphs.nested import rewritten
from jaxresample._plans.poisson import weighted_sums
from jaxresample._results.layout import Layout
from jaxresample._results.moments import Moments
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.derived import Derived

ANCHOR = 128
BLOCK = 4096
"""The rows whose table is made at once."""

_MOST_ROWS_IN_A_PART = 2**17
_MOST_VALUES_IN_A_PART = 2**22
_LARGEST_ARRAY_TO_MAKE = 2**22
_COMPARISONS = ("eq", "ne", "ge", "gt", "le", "lt")
_NUDGES = 8
_USUAL_ROUNDINGS = 4


def reading_of(statistic: Statistic, model: Sample, dtype: Any, traced: bool) -> Reading:
    """``model`` has the columns, and ``dtype`` is that of the sums."""
    if not (isinstance(statistic, Derived) or statistic.form == "sums"):
        raise Underivable("it is not a function of sums over the rows")
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((ANCHOR + BLOCK, *x.shape[1:]), dtype), model
    )
    reading = Reading(statistic.evaluate_plainly, [types], {}, traced, anchor=ANCHOR)
    _sums_of(reading)
    if float_type(model) == dtype or not reading.outline().may_jump:
        return reading
    return replace(reading, function=_comparing_in_float32(reading.function), traces={})


def valid_for(reading: Reading, rows: int) -> Reading:
    """The same, with its use of ``len(x)`` checked at the true size too."""
    (own,) = reading.rows
    if own // 4 <= rows <= reach(own):
        return reading
    if rows > _LARGEST_ARRAY_TO_MAKE:
        made = trace(reading.function, *reading.samples)[1]  # As by np.ones(len(x)).
        rows = _LARGEST_ARRAY_TO_MAKE if any(own in np.shape(x) for x in made) else rows
    return replace(reading, far_sizes=((rows,),))


@dataclass(frozen=True)
class Summed:
    """It holds no arrays, so that programs can be cached by it.

    A part's totals have one entry for each column of the table, and then the total weight.
    ``fixed`` is a pair: what the function captured, and the anchor's leaves.
    """

    form: Form
    layout: Layout
    columns: int

    @classmethod
    def of(cls, reading: Reading, layout: Layout) -> "Summed":
        columns = sum(leaf.size for leaf in jax.tree.leaves(reading.samples)) // reading.rows[0]
        return cls(_sums_of(reading), layout, columns)

    @property
    def name(self) -> Any:
        return self.form.stages, self.layout.shapes

    @property
    def width(self) -> int:
        return self.form.widths[0] + 1

    @property
    def capacity(self) -> int:
        """The most rows in a part: a power of two, and whole blocks."""
        rows = _MOST_VALUES_IN_A_PART // max(self.width, self.columns, self.layout.size)
        return max(min(power_of_two_below(rows), _MOST_ROWS_IN_A_PART), BLOCK)

    def table(self, fixed: Tree, part: Sequence[Array], wanted: Array) -> Array:
        """With zeros in the rows that are not ``wanted``."""

        def of_block(block: Sequence[Array]) -> Array:
            (table,), _ = self._once(fixed, block)
            ones = jnp.ones((BLOCK, 1), float_type(block))
            return ones if table is None else jnp.hstack([table[ANCHOR:], ones])

        blocks = [leaf.reshape(-1, BLOCK, *leaf.shape[1:]) for leaf in part]
        return jnp.where(wanted[:, None], lax.collapse(lax.map(of_block, blocks), 0, 2), 0)

    def values(self, engine: Engine, fixed: Tree, totals: Array) -> tuple[Array, Array]:
        """For each row of ``totals``: the flat statistic, and if a sum in it was taken as zero."""

        def build(fixed: Tree, totals: Array) -> Callable[[Array], Tree]:
            filler = [jnp.broadcast_to(x[:1], (BLOCK, *x.shape[1:])) for x in fixed[1]]
            _, prepared = self._once(fixed, filler)

            def value(at: Array) -> Tree:
                own = take(totals, at)
                found, zeroed = self.form.stages.each(prepared, ([own[:-1]], [own[-1]]))
                return self.layout.flatten(found, totals.dtype), zeroed.astype(totals.dtype)

            return value

        job = engine.prepare(build, fixed, totals, name=("values", self.name))
        return job.run(range(len(totals)), snug=True)

    def finished(self, engine: Engine, fixed: Tree, totals: Array) -> tuple[Array, Array, Array]:
        """The estimate, the replicates, and which components are lost to rounding.

        The first row of ``totals`` is that of the sample. To see how its rounding errors would
        show, it is nudged by more than they can be.
        """
        xp, unit = namespace(totals), float(jnp.finfo(totals.dtype).eps)
        own, nudge = totals[:1], 4 * ROUNDINGS_IN_A_TOTAL
        signs = np.random.default_rng(0).choice([-1, 1], (_NUDGES, self.width)).astype(own.dtype)
        exact = (own == xp.round(own)) & (abs(own) < 1 / unit)
        nudged = xp.where(exact, own, own + own * signs * nudge * unit)
        values, zeroed = self.values(engine, fixed, xp.concatenate([nudged, totals]))
        estimate, replicates = values[_NUDGES], values[_NUDGES + 1 :]
        # Zeroing moves a sum by up to the whole bound, and adds that to the spread as well.
        roundings = xp.where(zeroed[_NUDGES:].any(), ROUNDINGS_IN_A_TOTAL, _USUAL_ROUNDINGS)
        with np.errstate(invalid="ignore"):
            error = abs(values[:_NUDGES] - estimate[None]).max(axis=0) * roundings / nudge
            spread = xp.nan_to_num(Moments.around(replicates, estimate).spread(0))
            harmless = error <= xp.maximum(spread / 10, nudge * unit * abs(estimate))
        return estimate, replicates, xp.isfinite(estimate) & ~harmless

    def _once(self, fixed: Tree, block: Sequence[Array]) -> tuple[Any, list[Array]]:
        captured, anchor = fixed
        rows = [jnp.concatenate(pair) for pair in zip(anchor, block, strict=True)]
        return self.form.stages.once([*captured, *rows])


def weighing(engine: Engine, seed: Array, table: Array, used: Array, where: Array) -> Job:
    """Each replicate's totals over one part. The arguments are as for `weighted_sums`."""

    def build(seed: Array, *part: Array) -> Callable[[Array], Array]:
        table, used, where = part
        return lambda at: weighted_sums(keys_for(seed, 0)(at), table, used, where, engine.placement)

    return engine.prepare(build, seed, table, used, where, name="Poisson totals")


def _sums_of(reading: Reading) -> Form:
    form = reading.sums()
    if form.evidence:  # A rounded share of n is only known up to the sizes that were tried.
        raise Underivable(f"it {UNKNOWN}")
    return form


def _comparing_in_float32(function: Callable[[Sample], Tree]) -> Callable[[Sample], Tree]:
    """``x > 0.3`` is false for a float32 0.3, and must stay so when x is widened."""

    def compare(rows: int, equation: Any, *operands: Array) -> Array:
        avals = [each.aval for each in equation.invars]
        if avals[0].dtype == np.float64 and any(rows in each.shape for each in avals):
            operands = tuple(lax.convert_element_type(each, np.float32) for each in operands)
        return bind(equation, *operands)

    def run(data: Sample) -> Tree:
        rule = functools.partial(compare, row_count(data))
        return rewritten(function, dict.fromkeys(_COMPARISONS, rule))(data)

    return run
