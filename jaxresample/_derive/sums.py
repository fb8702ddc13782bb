"""The sums form: the function of one table's totals, for each sample."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, pick_columns
from jaxresample._derive import expansions
from jaxresample._derive.features import ROUNDINGS_IN_A_TOTAL, Features
from jaxresample._derive.polynomials import Polynomial, TooManyTerms
from jaxresample._derive.rules import ELEMENTWISE, LAYOUTS
from jaxresample._derive.running import Runner
from jaxresample._derive.sizes import Sizes, moves
from jaxresample._derive.steps import Body, Step, Underivable, Value
from jaxresample._derive.tags import Run, has_rows, row_axes
from jaxresample._graphs.fingerprint import describe

_WIDEST = 2**12
# A total that is this much smaller than its terms has lost over a third of its digits.
_LEAST_SHARE_OF_TERMS = 0.38


class SumsRunner(Runner):
    """A row's value is an array while it depends on the row alone, and then a `Polynomial`."""

    def __init__(
        self,
        sizes: Sizes,
        sums: Sequence[Array] | None,
        totals: Sequence[Array],
        whole: bool,
        traced: bool,
        pooled: bool,
        anchor: int | None,
    ) -> None:
        """Without ``sums``, it only finds the tables. ``pooled`` samples share one.

        ``anchor`` is as for `Reading`.
        """
        super().__init__(sizes, totals, whole, traced)
        shared = Features(anchor)
        self.features = [shared if pooled else Features(anchor) for _ in totals]
        self.doubts: list[Array] = []
        self._sums, self._pooled = sums, pooled
        self._varying: set[Value] = set()
        self._names: dict[Value, Hashable] = {}
        self._numbers: dict[Hashable, int] = {}

    def run_on(self, body: Body, operands: Sequence[Array]) -> list[Array]:
        seen = [0] * len(self.totals)
        for at, value in enumerate(body.inputs):
            self._names[value] = ("input", at)
            if self._pooled and has_rows(value):
                sample = self.sample_of(value, None)
                self._names[value], seen[sample] = ("column", seen[sample]), seen[sample] + 1
        return self.run(body, operands)

    def apply(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        varies = step.kind != "plain" or any(map(self.varies, step.inputs))
        if varies:
            self._varying.update(step.outputs)
        if not (varies and has_rows(*step.inputs, *step.outputs)):
            return super().apply(step, operands)
        try:
            results = expansions.expand(self, step)
        except TooManyTerms:
            raise Underivable("would need too many sums", step) from None
        if any(each.width > _WIDEST for each in self.features):
            raise Underivable("would need too many sums", step)
        return results

    def varies(self, value: Value) -> bool:
        """Whether it depends on the replicate."""
        return value in self._varying or (self.sizes.varies and moves(value))

    def sample_of(self, value: Value, step: Step | None) -> int:
        axes = row_axes(value)
        if len(axes) != 1:
            raise Underivable("works on pairs of rows" if axes else expansions.NO_SUM, step)
        run, *others = value.axes[axes[0]].runs
        if others or run != Run(run.sample):
            raise Underivable("pools samples or columns", step)
        return run.sample

    def polynomial(self, value: Value, axis: int | None, step: Step) -> Polynomial:
        """Any operand of ``step``. ``axis`` is where the rows would lie if it had none."""
        if not has_rows(value):
            return Polynomial.constant(jnp.asarray(self.without_rows(value, axis), self.dtype))
        if self.varies(value):
            return self.read(value)
        self.sample_of(value, step)
        source = value.source
        # Moving or widening a column makes no new one.
        if source and not any(len(row_axes(each)) > 1 for each in source.inputs):
            if source.name in LAYOUTS:
                return expansions.rearranged(self, source)[source.outputs.index(value)]
            if source.name == "convert_element_type" and np.can_cast(
                source.inputs[0].dtype, value.dtype
            ):
                return self.polynomial(source.inputs[0], axis, step)
        return self.atoms(
            self.name_of(value), self.read(value), row_axes(value)[0], self.sample_of(value, step)
        )

    def atoms(
        self,
        key: Hashable,
        values: Array,
        axis: int,
        sample: int,
        centred: bool = True,
        chooses: bool = False,
    ) -> Polynomial:
        shape = (*values.shape[:axis], 1, *values.shape[axis + 1 :])
        if math.prod(shape) > _WIDEST or values.dtype.kind == "c":
            raise TooManyTerms
        columns = jnp.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        monomials, pivot = self.features[sample].atoms(key, columns, self.dtype, centred, chooses)
        own = Polynomial(
            shape, np.arange(len(monomials)), monomials, jnp.ones(len(monomials), self.dtype)
        )
        return own if pivot is None else own.plus(Polynomial.constant(pivot.reshape(shape)))

    def without_rows(self, value: Value, axis: int | None) -> Array:
        """One copy of a value that is broadcast along ``axis``, without making the others."""
        step = value.source
        if axis is None or not value.shape or value.shape[axis] == 1:
            return self.read(value)
        if step and step.name == "broadcast_in_dim":
            axes = list(step.params["broadcast_dimensions"])
            source = self.without_rows(step.inputs[0], axes.index(axis) if axis in axes else None)
            shape = (*value.shape[:axis], 1, *value.shape[axis + 1 :])
            return lax.broadcast_in_dim(source, shape, axes)
        if step and step.name in ELEMENTWISE:
            return self.bind(step, [self.without_rows(each, axis) for each in step.inputs])[0]
        return lax.slice_in_dim(self.read(value), 0, 1, axis=axis)

    def total(self, polynomial: Polynomial, sample: int, exact: bool = False) -> Array:
        """The weighted sum over the rows. ``exact`` totals are counts."""
        places = self.features[sample].places_among_totals(polynomial.monomials)
        sums = jnp.zeros(places.max(), self.dtype) if self._sums is None else self._sums[sample]
        totals = pick_columns(jnp.concatenate([self.totals[sample][None], sums]), places)
        terms, unit = polynomial.coefficients * totals, float(jnp.finfo(self.dtype).eps)
        total, size = polynomial.add_up(terms), polynomial.add_up(jnp.abs(terms))
        if self.features[sample].anchor and not exact:
            # No other route will be asked, and noise must not pass for a constant's variance.
            noise = jnp.abs(total) < ROUNDINGS_IN_A_TOTAL * unit * size
            self.doubts.append(noise.any())
            return total - lax.stop_gradient(jnp.where(noise, total, 0))
        least = 0 if exact and self.whole else unit**_LEAST_SHARE_OF_TERMS * size
        sound = (jnp.abs(total) >= least) & (size < (1 / unit if exact else np.inf))
        if max(map(self.features[sample].degree, polynomial.monomials.tolist())) > 1:
            # A product of small values may have underflowed before its coefficient could lift it.
            tiny = float(jnp.finfo(self.dtype).tiny)
            lost = polynomial.add_up(jnp.abs(polynomial.coefficients)) * self.totals[sample] * tiny
            sound &= ~(lost > jnp.maximum(unit * size, tiny / unit**2))
        self.doubts.append(~sound.all())
        return total

    def name_of(self, value: Value) -> Hashable:
        """Equal for values that are computed alike, so that their columns are shared."""
        if value not in self._names:
            step = value.source
            if step is None:
                key: Hashable = describe([each.constant for each in (value, *value.twins)])
            else:
                operands = tuple(map(self.name_of, step.inputs))
                key = (
                    step.name,
                    describe(sorted(step.params.items())),
                    operands,
                    step.outputs.index(value),
                )
            self._names[value] = self._numbers.setdefault((key, value.dtype), len(self._numbers))
        return self._names[value]
