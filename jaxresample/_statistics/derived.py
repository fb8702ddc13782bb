"""A plain function, with the forms that can be derived from it, and the choice among them."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, float_type, row_count, split_last_axis
from jaxresample._data.sampling_weights import leaves_named
from jaxresample._derive.calls import tracing_built_ins
from jaxresample._derive.derivation import Derivation, DerivedForm, RowUse, cached_outcome
from jaxresample._derive.padded import PaddedDerivation
from jaxresample._derive.rescaled import RescaledDerivation
from jaxresample._derive.steps import Underivable
from jaxresample._engine.cache import noted
from jaxresample._engine.chunks import work_of
from jaxresample._plans.base import PlannedSample
from jaxresample._plans.survey import RescaledColumn
from jaxresample._statistics.base import (
    PaddedForm,
    Route,
    Shortcut,
    Statistic,
    Weigher,
    arguments_of,
)
from jaxresample._statistics.user import Plain

FEWEST_ROWS = 24
"""With fewer in an unpadded sample, rows are as fast as any form, and sums would often cancel."""

# A table's columns are added about this many times faster by a matrix product than one by one.
_COLUMNS_PER_STEP = 8
_ALWAYS_NARROW = 48
_LARGEST_TABLE = 2**26
_STEPS_AS_ONE_DRAW = 4
_OF_SUMS = {"plain", "reduce", "svd", "of_sums"}


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Plain):
    traced: bool = True
    """Whether it may be differentiated in its data, which bars a few shortcuts."""
    traces: dict = field(default_factory=dict)

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, args=args, one_sample=paired, traces={})

    def evaluate_plainly(self, data: Sample) -> PyTree:
        with tracing_built_ins("plainly"):
            return self.evaluate(data)

    def derivation(
        self, data: Sample, totals: tuple[int, ...] | None, whole: bool = True, pooled: bool = False
    ) -> Derivation:
        samples = [data] if self.one_sample else [(argument,) for argument in data]
        return Derivation(self.evaluate, samples, self.traces, self.traced, totals, whole, pooled)

    def row_use(self, data: Sample) -> RowUse | None:
        with contextlib.suppress(Underivable):
            return self.derivation(data, None).row_use()
        return None

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        with contextlib.suppress(Underivable):
            return None if self.traced else self.derivation(data, totals).identity()
        return None

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        any_size, form = self.derivation(data, None), "rows"
        own_size = self.derivation(data, any_size.rows)
        try:
            own_size.weights()
            form = "weights"
            with contextlib.suppress(Underivable):
                own_size.sums()
                form = "sums"
            # A lack of the next two bars only some methods, but matters more than speed does.
            replace(own_size, whole=False).weights()
            any_size.weights()
            own_size.sums()
        except Underivable as reason:
            return form, str(reason)
        return form, None

    def weigher(self, data: Sample) -> Weigher:
        return self._weigher(self.derivation(data, None, whole=False))

    def weigher_at_full_size(self, data: Sample) -> Weigher:
        return self._weigher(self.derivation(data, self.derivation(data, None).rows, whole=False))

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        return self._rescaled_route(parts) or self._route(parts, shortcuts=True)

    def fallback_route(self, parts: Sequence[PlannedSample]) -> Route:
        return self._route(parts, shortcuts=False)

    def _route(self, parts: Sequence[PlannedSample], shortcuts: bool) -> Route:
        derivation = self._derivation_for(parts)
        form = _choose_form(derivation, parts, shortcuts) if derivation else "rows"
        if derivation is None or form == "rows":
            return super().route(parts)
        if form == "sums":
            return _from_sums(derivation.sums(), derivation.inputs, parts)
        with contextlib.suppress(Underivable):
            if shortcuts and (unmasked := derivation.unmasked_weights()):
                return _from_unmasked_weights(unmasked, derivation.inputs, parts)
        weigh = self._weigher(derivation)
        return lambda number: weigh([part.weights(number) for part in parts])

    def _rescaled_route(self, parts: Sequence[PlannedSample]) -> Route | None:
        """Return the sums form for a plan that rescales a survey's weights, if there is one."""
        (part, *others), plan = parts, parts[0].plan
        if others or not isinstance(plan, RescaledColumn):
            return None
        rows, leaves = (row_count(part.sample),), leaves_named(part.sample, plan.column)
        derivation = RescaledDerivation(
            self.evaluate, [part.sample], self.traces, self.traced, rows, False, leaves=leaves
        )
        with contextlib.suppress(Underivable):
            if _sums_pay(derivation, form := derivation.sums(), parts):
                return _from_sums(form, derivation.inputs, parts)
        return None

    def has_linear_jackknife(self, data: Sample) -> bool:
        rows = self.derivation(data, None).rows
        with contextlib.suppress(Underivable):
            derivation = self.derivation(data, (rows[0] - 1, *rows[1:]))
            return _table_size(derivation, derivation.sums()) <= _LARGEST_TABLE
        return False

    def jumps_on_rounding(self, data: Sample) -> bool:
        with contextlib.suppress(Underivable):
            return self.derivation(data, None).has_fragile_jump()
        return True

    def ignores_padding(self, data: Sample) -> bool:
        row_use = self.row_use(data)
        return row_use is not None and row_use.kinds <= _OF_SUMS and not row_use.has_pairs

    def padded(
        self, data: Sample, capacity: int, totals: Sequence[int | None] = (), pooled: bool = False
    ) -> PaddedForm | None:
        if (sizes := _if_all_known(totals)) is None:
            return None
        derivation = self.derivation(data, None, pooled=pooled)
        if sizes:
            derivation = replace(derivation, samples=derivation.resized(sizes))
        with contextlib.suppress(Underivable):
            key = "padded", derivation.own_key, capacity, pooled
            forms, numbers = cached_outcome(
                key, lambda: _PaddedForms.for_capacity(derivation, capacity), noted
            )
            values = derivation.captured, numbers
            return PaddedForm(
                forms.key, values, lambda values: _PaddedStatistic(forms, *values), forms.work
            )
        return None

    def _derivation_for(self, parts: Sequence[PlannedSample]) -> Derivation | None:
        """Return the derivation for these plans, or None if rows are sure to be best."""
        totals = _if_all_known([part.plan.total(row_count(part.sample)) for part in parts])
        if all(part.plan.gives_data for part in parts):
            few = max(row_count(part.sample) for part in parts) < FEWEST_ROWS
            if few or totals is None or not all(part.plan.gives_weights for part in parts):
                return None
        whole = all(part.plan.whole_weights for part in parts)
        return self.derivation(arguments_of(parts), totals, whole, parts[0].pooled)

    def _weigher(self, derivation: Derivation) -> Weigher:
        try:
            return _from_weights(derivation.weights(), derivation.inputs)
        except Underivable as reason:
            raise self.lacks_weights(str(reason)) from None


@dataclass(frozen=True)
class _PaddedForms:
    """The forms for padded samples: sums if they pay, and otherwise weights.

    They are cached, so they hold neither the function nor anything that it captured.
    """

    key: Hashable
    weights: DerivedForm
    unmasked: DerivedForm | None
    sums: DerivedForm | None
    steps: int

    @classmethod
    def for_capacity(
        cls, derivation: Derivation, capacity: int
    ) -> tuple["_PaddedForms", np.ndarray]:
        padded = PaddedDerivation.of(derivation, (capacity,) * len(derivation.rows))
        numbers = padded.numbers_for(derivation)
        return cached_outcome(("forms", padded.key), lambda: cls._of(padded)), numbers

    @classmethod
    def _of(cls, padded: PaddedDerivation) -> "_PaddedForms":
        weights, sums = padded.weights(), None
        with contextlib.suppress(Underivable):
            sums = padded.sums() if _sums_pay(padded, padded.sums(), ()) else None
        unmasked = None if sums else padded.unmasked_weights()
        return cls(
            padded.key, weights, unmasked, sums, work_of((unmasked or weights).stages.repeated)
        )

    def work(self, rows: int) -> int:
        if self.sums is None:
            return self.steps // _STEPS_AS_ONE_DRAW
        return rows * (1 + max(self.sums.widths) // _COLUMNS_PER_STEP)


@dataclass(frozen=True, eq=False, repr=False)
class _PaddedStatistic(Statistic):
    forms: _PaddedForms
    captured: list[jax.Array]
    numbers: jax.Array

    def weigher(self, data: Sample) -> Weigher:
        return _from_weights(self.forms.weights, self._inputs(data))

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        inputs = self._inputs(arguments_of(parts))
        if self.forms.sums:
            return _from_sums(self.forms.sums, inputs, parts)
        if self.forms.unmasked:
            return _from_unmasked_weights(self.forms.unmasked, inputs, parts)
        return super().route(parts)

    def _inputs(self, data: Sample) -> list[jax.Array]:
        return [*self.captured, *jax.tree.leaves(data), self.numbers]


def _choose_form(
    derivation: Derivation, parts: Sequence[PlannedSample], shortcuts: bool
) -> Literal["sums", "weights", "rows"]:
    """Decide which form a plain function runs in, on a sample that is not padded."""
    with contextlib.suppress(Underivable):
        steps = _work_on_rows(derivation) / sum(derivation.rows)
        pays = shortcuts and not all(part.rows_suffice(steps) for part in parts)
        if pays and _sums_pay(derivation, derivation.sums(), parts):
            return "sums"
    needs_weights = not all(part.plan.gives_data for part in parts)
    return "weights" if needs_weights or _weights_pay(derivation, shortcuts) else "rows"


def _if_all_known(totals: Sequence[int | None]) -> tuple[int, ...] | None:
    known = tuple(total for total in totals if total is not None)
    return known if len(known) == len(totals) else None


def _sums_pay(derivation: Derivation, form: DerivedForm, parts: Sequence[PlannedSample]) -> bool:
    # The rows form would make a resample as large as the data.
    if _table_size(derivation, form) > max(_LARGEST_TABLE, _data_size(derivation)):
        return False
    if max(form.widths) <= _ALWAYS_NARROW or (parts and all(x.plan.sums_ahead for x in parts)):
        return True
    adding = np.dot(derivation.rows, form.widths) / _COLUMNS_PER_STEP
    return bool(adding + work_of(form.stages.repeated) <= _work_on_rows(derivation))


def _work_on_rows(derivation: Derivation) -> int:
    return _data_size(derivation) + derivation.row_use().work


def _data_size(derivation: Derivation) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(derivation.samples))


def _table_size(derivation: Derivation, form: DerivedForm) -> int:
    return int(np.dot(derivation.rows, form.widths))


def _weights_pay(derivation: Derivation, shortcuts: bool) -> bool:
    """Whether weights beat rows, which they do only by sparing each resample its sort."""
    with contextlib.suppress(Underivable):
        row_use = derivation.row_use()
        sorts = row_use.sorts or "ranks" in row_use.kinds
        most_rows = 4 * sum(derivation.totals or ()) >= sum(derivation.rows)
        if sorts and most_rows and not (row_use.has_pairs or row_use.kinds & {"inside", "svd"}):
            form = (shortcuts and derivation.unmasked_weights()) or derivation.weights()
            return "sort" not in form.stages.repeated.primitive_names()
    return False


def _from_weights(form: DerivedForm, inputs: Sequence[Array]) -> Weigher:
    _, prepared = form.stages.once(inputs)
    return lambda weights: form.stages.each(prepared, list(weights))[0]


def _from_unmasked_weights(
    form: DerivedForm, inputs: Sequence[Array], parts: Sequence[PlannedSample]
) -> Route:
    (_, prepared), dtype = form.stages.once(inputs), float_type(parts[0].sample)

    def route(number: jax.Array) -> PyTree:
        return nan_if_flagged(form.stages.each(prepared, [x.weights(number) for x in parts]), dtype)

    return Shortcut(route)


def _from_sums(form: DerivedForm, inputs: Sequence[Array], parts: Sequence[PlannedSample]) -> Route:
    tables, prepared = form.stages.once(inputs)
    dtype = float_type(parts[0].sample)
    # Parts of one pool get the very same table, so that XLA can merge their loops.
    totals = [
        part.totals(jnp.zeros((row_count(part.sample), 1), dtype) if table is None else table)
        for part, table in zip(parts, tables * len(parts), strict=False)
    ]

    def route(number: jax.Array) -> PyTree:
        sums, counts = zip(*(of(number) for of in totals), strict=True)
        sums_and_counts = (
            [each[:width] for each, width in zip(sums, form.widths, strict=True)],
            [jnp.asarray(each, dtype) for each in counts],
        )
        return nan_if_flagged(form.stages.each(prepared, sums_and_counts), dtype)

    return Shortcut(route)


def nan_if_flagged(found: tuple[PyTree, jax.Array], dtype: np.dtype) -> PyTree:
    """Return a form's value, or NaN if its flag says that the value cannot be trusted."""
    value, flag = found
    # One select serves all the leaves, since XLA would repeat the whole test for each.
    leaves, structure = jax.tree.flatten(value)
    flat = jnp.concatenate([leaf.astype(dtype).reshape(-1) for leaf in leaves])
    pieces = split_last_axis(jnp.where(flag, np.nan, flat), [leaf.shape for leaf in leaves])
    return jax.tree.unflatten(structure, pieces)
