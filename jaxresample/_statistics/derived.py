"""A plain function, with the forms that can be derived from it, and the choice among them."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, float_type, row_count
from jaxresample._derive.forms import Form, Outline, Reading, remembered
from jaxresample._derive.steps import Underivable
from jaxresample._derive.templates import Template
from jaxresample._engine.cache import noted
from jaxresample._engine.chunks import work_of
from jaxresample._plans.base import Part
from jaxresample._statistics.base import Fit, Route, Statistic, Unsure, Weigher, arguments_of
from jaxresample._statistics.user import Plain

FEWEST_ROWS = 24
"""With fewer, rows are as fast as any form, and sums would often cancel."""

# A table's columns are added about this many times faster by a matrix product than one by one.
_COLUMNS_PER_STEP = 8
_ALWAYS_NARROW = 48
_LARGEST_TABLE = 2**26
_STEPS_AS_ONE_DRAW = 4
_OF_SUMS = {"plain", "reduce", "svd"}


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Plain):
    traced: bool = True
    """Whether it may be differentiated in its data, which bars a few shortcuts."""
    traces: dict = field(default_factory=dict)

    def bind(self, args: tuple[Any, ...], paired: bool) -> Statistic:
        return replace(self, args=args, one_sample=paired, traces={})

    def reading(
        self, data: Sample, totals: tuple[int, ...] | None, whole: bool = True, pooled: bool = False
    ) -> Reading:
        samples = [data] if self.one_sample else [(argument,) for argument in data]
        return Reading(self.evaluate, samples, self.traces, self.traced, totals, whole, pooled)

    def outline(self, data: Sample) -> Outline | None:
        """None unless it is known to treat all rows alike."""
        with contextlib.suppress(Underivable):
            return self.reading(data, None).outline()
        return None

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        with contextlib.suppress(Underivable):
            return None if self.traced else self.reading(data, totals).identity()
        return None

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        rows, form = self.reading(data, None).rows, "rows"
        try:
            self.reading(data, rows).weights()
            form = "weights"
            # These bar only some methods, but matter more than speed does.
            checks = [
                self.reading(data, rows, whole=False).weights,
                self.reading(data, None).weights,
            ]
            with contextlib.suppress(Underivable):
                self.reading(data, rows).sums()
                form = "sums"
            for check in (*checks, self.reading(data, rows).sums):
                check()
        except Underivable as reason:
            return form, str(reason)
        return form, None

    def weigher(self, data: Sample) -> Weigher:
        return self._weigher(self.reading(data, None, whole=False))

    def weigher_at_full_size(self, data: Sample) -> Weigher:
        return self._weigher(self.reading(data, self.reading(data, None).rows, whole=False))

    def route(self, parts: Sequence[Part]) -> Route:
        reading = self._reading_of(parts)
        if reading is not None:
            with contextlib.suppress(Underivable):
                if _sums_pay(reading, form := reading.sums(), parts):
                    return _from_sums(form, reading.inputs, parts)
        return self._without_sums(reading, parts)

    def careful_route(self, parts: Sequence[Part]) -> Route:
        return self._without_sums(self._reading_of(parts), parts)

    def has_linear_jackknife(self, data: Sample) -> bool:
        rows = self.reading(data, None).rows
        with contextlib.suppress(Underivable):
            reading = self.reading(data, (rows[0] - 1, *rows[1:]))
            return _fits(reading, reading.sums())
        return False

    def minds_rounding(self, data: Sample) -> bool:
        with contextlib.suppress(Underivable):
            return self.reading(data, None).has_fragile_jump()
        return True

    def is_cheap(self, data: Sample) -> bool:
        outline = self.outline(data)
        return outline is not None and outline.kinds <= _OF_SUMS and not outline.has_pairs

    def fit(
        self, data: Sample, capacity: int, totals: Sequence[int | None] = (), pooled: bool = False
    ) -> Fit | None:
        if None in totals:
            return None
        reading = self.reading(data, None, pooled=pooled)
        if totals:
            reading = replace(reading, samples=reading.resized(totals))  # type: ignore[arg-type]
        with contextlib.suppress(Underivable):
            key = "fit", reading.own_key, capacity, pooled
            forms, numbers = remembered(key, lambda: _Forms.fitting(reading, capacity), noted)
            values = reading.captured, numbers
            return Fit(forms.key, values, lambda values: _Padded(forms, *values), forms.work)
        return None

    def _reading_of(self, parts: Sequence[Part]) -> Reading | None:
        """None if the rows themselves are sure to be best."""
        totals = [part.plan.total(row_count(part.sample)) for part in parts]
        if all(part.plan.gives_data for part in parts):
            few = max(row_count(part.sample) for part in parts) < FEWEST_ROWS
            if few or None in totals or not all(part.plan.gives_weights for part in parts):
                return None
        data = tuple(argument for part in parts for argument in part.sample)
        whole, pooled = all(part.plan.whole_weights for part in parts), parts[0].pooled
        return self.reading(data, None if None in totals else tuple(totals), whole, pooled)  # type: ignore[arg-type]

    def _without_sums(self, reading: Reading | None, parts: Sequence[Part]) -> Route:
        has_rows = all(part.plan.gives_data for part in parts)
        if reading is None or (has_rows and not _weights_pay(reading)):
            return super().route(parts)
        weigh = self._weigher(reading)
        return lambda number: weigh([part.weights(number) for part in parts])

    def _weigher(self, reading: Reading) -> Weigher:
        try:
            return _from_weights(reading.weights(), reading.inputs)
        except Underivable as reason:
            raise self.lacks_weights(str(reason)) from None


@dataclass(frozen=True)
class _Forms:
    """A template's, without the function or anything that it captured."""

    key: Hashable
    weights: Form
    sums: Form | None
    steps: int

    @classmethod
    def fitting(cls, reading: Reading, capacity: int) -> tuple["_Forms", np.ndarray]:
        template = Template.of(reading, (capacity,) * len(reading.rows))
        numbers = template.numbers_for(reading)
        return remembered(("forms", template.key), lambda: cls._of(template)), numbers

    @classmethod
    def _of(cls, template: Template) -> "_Forms":
        weights, sums = template.weights(), None
        with contextlib.suppress(Underivable):
            sums = template.sums() if _sums_pay(template, template.sums(), ()) else None
        return cls(template.key, weights, sums, work_of(weights.stages.repeated))

    def work(self, rows: int) -> int:
        if self.sums is None:
            return self.steps // _STEPS_AS_ONE_DRAW
        return rows * (1 + max(self.sums.widths) // _COLUMNS_PER_STEP)


@dataclass(frozen=True, eq=False, repr=False)
class _Padded(Statistic):
    forms: _Forms
    captured: list[Array]
    numbers: Array

    def weigher(self, data: Sample) -> Weigher:
        return _from_weights(self.forms.weights, self._inputs(data))

    def route(self, parts: Sequence[Part]) -> Route:
        if self.forms.sums is None:
            return super().route(parts)
        return _from_sums(self.forms.sums, self._inputs(arguments_of(parts)), parts)

    def _inputs(self, data: Sample) -> list[Array]:
        return [*self.captured, *jax.tree.leaves(data), self.numbers]


def _sums_pay(reading: Reading, form: Form, parts: Sequence[Part]) -> bool:
    if not _fits(reading, form):
        return False
    if max(form.widths) <= _ALWAYS_NARROW or (parts and all(x.plan.sums_ahead for x in parts)):
        return True
    adding = np.dot(reading.rows, form.widths) / _COLUMNS_PER_STEP
    return bool(adding + work_of(form.stages.repeated) <= reading.outline().work)


def _fits(reading: Reading, form: Form) -> bool:
    return int(np.dot(reading.rows, form.widths)) <= _LARGEST_TABLE


def _weights_pay(reading: Reading) -> bool:
    """Only by sparing each resample its sort."""
    with contextlib.suppress(Underivable):
        outline = reading.outline()
        sorts = outline.kinds & {"sort", "ranks"} and not outline.kinds & {"inside", "svd"}
        most_rows = 4 * sum(reading.totals or ()) >= sum(reading.rows)
        if sorts and most_rows and not outline.has_pairs:
            return "sort" not in reading.weights().stages.repeated.primitive_names()
    return False


def _from_weights(form: Form, inputs: list[Array]) -> Weigher:
    _, prepared = form.stages.once(inputs)
    return lambda weights: form.stages.each(prepared, list(weights))


def _from_sums(form: Form, inputs: list[Array], parts: Sequence[Part]) -> Route:
    tables, prepared = form.stages.once(inputs)
    dtype = float_type(parts[0].sample)
    # Parts of one pool get the very same table, so that XLA can merge their loops.
    totals = [
        part.totals(jnp.zeros((row_count(part.sample), 1), dtype) if table is None else table)
        for part, table in zip(parts, tables * len(parts), strict=False)
    ]

    def route(number: Array) -> Tree:
        sums, counts = zip(*(of(number) for of in totals), strict=True)
        sums_and_counts = (
            [each[:width] for each, width in zip(sums, form.widths, strict=True)],
            [jnp.asarray(each, dtype) for each in counts],
        )
        value, doubt = form.stages.each(prepared, sums_and_counts)
        return jax.tree.map(lambda leaf: jnp.where(doubt, np.nan, leaf.astype(dtype)), value)

    return Unsure(route)
