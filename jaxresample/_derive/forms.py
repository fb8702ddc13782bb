"""Reads a function on given samples, and builds each of its forms once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, float_type, is_traced, row_count
from jaxresample._derive.signs import require_signs_to_cancel
from jaxresample._derive.sizes import UNKNOWN, FixedSizes, Sizes, VaryingSizes, reach
from jaxresample._derive.steps import Body, Underivable
from jaxresample._derive.sums import SumsRunner
from jaxresample._derive.tags import Rows, Run, Tagger, has_rows, row_axes, unknown
from jaxresample._derive.weights import WeightsRunner
from jaxresample._engine.cache import Store, cached, noted
from jaxresample._engine.chunks import work_of
from jaxresample._graphs.fingerprint import fingerprint
from jaxresample._graphs.fragility import has_fragile_jump
from jaxresample._graphs.graph import Graph, mesh_of, trace
from jaxresample._graphs.progressions import with_progressions_inline
from jaxresample._graphs.staging import Stages
from jaxresample._graphs.widening import trace_widened

_T = TypeVar("_T")
Trace = tuple[Graph, list[Array], Tree]

_EXTREMES = ("reduce_max", "reduce_min")
_JUMPS = {"argmax", "argmin", "ceil", "floor", "round", "sign", "eq", "ge", "gt", "le", "lt", "ne"}


class Outline(NamedTuple):
    """What is known of a function that treats its rows alike, before any form is built."""

    kinds: frozenset[str]
    """Of its steps."""
    has_pairs: bool
    has_extremes: bool
    work: int
    may_jump: bool
    """Whether derivatives in the weights might miss some of its change."""

    @property
    def orders_rows(self) -> bool:
        """Whether it picks rows by their order, as a median or a maximum does."""
        return self.has_extremes or "sort" in self.kinds


class Form(NamedTuple):
    stages: Stages
    evidence: dict[tuple[int, ...], Hashable]
    """The function's fingerprints at sizes that its key does not cover."""
    widths: tuple[int, ...] = ()
    """For the sums form, the columns of each sample's table."""


@dataclass(frozen=True, eq=False)
class Reading:
    """Each form is cached by what it computes, or raises `Underivable` with the reason."""

    function: Callable[[Sample], Tree]
    samples: Sequence[Sample]
    traces: dict[Hashable, Any]
    """The traces and fingerprints made so far in this call."""
    traced: bool
    totals: tuple[int, ...] | None = None
    """What each sample's weights add up to, or None if that varies."""
    whole: bool = True
    pooled: bool = False
    anchor: int | None = None
    """If given, so many leading rows fix the pivots. Tables that share them can be added up."""
    far_sizes: tuple[tuple[int, ...], ...] = ()
    """Totals far from its own rows, at which the forms must hold too."""

    @functools.cached_property
    def rows(self) -> tuple[int, ...]:
        return tuple(map(row_count, self.samples))

    @property
    def inputs(self) -> list[Array]:
        """What the forms take: the captured arrays, and then the data."""
        return [*self.captured, *jax.tree.leaves(self.samples)]

    @property
    def captured(self) -> list[Array]:
        return self._own[1]

    @property
    def shapes(self) -> Tree:
        """Of the function's value."""
        return self._own[2]

    def resized(self, sizes: Sequence[int]) -> list[Sample]:
        """The samples' types, at other sizes."""
        return [
            jax.tree.map(lambda x, n=size: jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype), sample)
            for sample, size in zip(self.samples, sizes, strict=True)
        ]

    def identity(self) -> Hashable:
        """What it computes at its own size and at ``totals``, or None if it captures arrays."""
        if self._own[1]:
            return None
        return self.own_key, self.totals and self._fingerprint(self.totals)

    def outline(self) -> Outline:
        return remembered(
            ("outline", self.own_key),
            lambda: _outline(self.steps, work_of(self._own[0])),
            noted,
        )

    @property
    def steps(self) -> Body:
        """At its own size, for users that change nothing in it."""
        key = "steps", self._own[0]
        if key not in self.traces:
            self.traces[key] = self.read(self.rows)
        return self.traces[key]

    def has_fragile_jump(self) -> bool:
        return noted(("fragile", self.own_key), lambda: has_fragile_jump(self._own[0]))

    def weights(self) -> Form:
        return self._form("weights", self._weights)

    def sums(self) -> Form:
        return self._form("sums", self._sums)

    def _form(self, name: str, build: Callable[[], Form]) -> Form:
        self.outline()
        key: Hashable = name, self.key
        while True:
            form = remembered(key, build)
            own = tuple(map(self._fingerprint, form.evidence))
            if own == tuple(form.evidence.values()):
                return form
            key = key, own

    def _evidence(self, sizes: Sizes) -> dict[tuple[int, ...], Hashable]:
        return {each: self._fingerprint(each) for each in sizes.evidence()}

    def _weights(self) -> Form:
        body, sizes = self._with_sizes()

        def weigh(inputs: list[Array], weights: list[Array]) -> tuple[None, Tree]:
            totals = self._totals([each.sum() for each in weights])
            given = sizes.given(*inputs[len(body.inputs) :])
            runner = WeightsRunner(given, weights, totals, self.whole, self.traced)
            return None, self._as_result(runner.run(body, inputs[: len(body.inputs)]))

        stages = Stages.of(weigh, self._types, [self._float(size) for size in self.rows])
        return Form(stages, self._evidence(sizes))

    def _sums(self) -> Form:
        body, sizes = self._with_sizes()
        widths: list[int] = []

        def combine(inputs: list[Array], found: tuple[Any, list[Array]]) -> tuple[Tree, Tree]:
            sums, totals = found[0], self._totals(found[1])
            given = sizes.given(*inputs[len(body.inputs) :])
            options = self.whole, self.traced, self.pooled, self.anchor
            runner = SumsRunner(given, sums, totals, *options)
            value = self._as_result(runner.run_on(body, inputs[: len(body.inputs)]))
            widths[:] = [features.width for features in runner.features]
            distinct = runner.features[:1] if self.pooled else runner.features
            tables = [each.table() if each.width else None for each in distinct]
            return tables, (value, jnp.array(runner.doubts, bool).any())

        counts = [self._float() for _ in self.rows]
        jax.eval_shape(combine, self._types, (None, counts))
        sums = [self._float(width) for width in widths]
        stages = Stages.of(combine, self._types, (sums, counts))
        return Form(stages, self._evidence(sizes), tuple(widths))

    def _with_sizes(self) -> tuple[Body, Sizes]:
        body = self.read(self.rows)
        if self.totals is None:
            return body, VaryingSizes(body, self.rows, self.read, self.far_sizes)
        return body, Sizes() if self.totals == self.rows else FixedSizes(
            body, self.read(self.totals)
        )

    def _totals(self, found: list[Array]) -> list[Array]:
        return found if self.totals is None else [jnp.asarray(x, self.dtype) for x in self.totals]

    def _as_result(self, values: list[Array]) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), list(map(jnp.asarray, values)))

    def read(self, sizes: tuple[int, ...]) -> Body:
        graph = self._trace(sizes)[0]
        if any(mesh_of(each) is not None for each in graph.inputs):
            raise Underivable("it captures an array on a mesh, which jax.device_get would fetch")
        body = Body.of(graph)
        tags = list(map(unknown, body.inputs))
        samples = [at for at, sample in enumerate(self.samples) for _ in jax.tree.leaves(sample)]
        for place, sample in enumerate(samples, len(tags) - len(samples)):
            tags[place] = (Rows((Run(sample),)), *tags[place][1:])
        if min(sizes) < 2:
            raise Underivable("a sample has a single row")
        Tagger(sizes).tag(body, tags)
        if has_rows(*body.outputs):
            last = next(value for value in body.outputs if has_rows(value)).source
            raise Underivable(f"{'' if last else 'it '}returns a value for each row", last)
        require_signs_to_cancel(body)
        return body

    def _trace(self, sizes: tuple[int, ...]) -> Trace:
        key = sizes, self._columns
        if key not in self.traces:
            types = tuple(argument for sample in self.resized(sizes) for argument in sample)
            tracer = trace_widened if self.dtype == np.float64 else trace
            try:
                self.traces[key] = with_progressions_inline(*tracer(self.function, types), sizes)
            except Exception as error:
                cause = next(iter(str(error).splitlines()), type(error).__name__)
                count = " and ".join(map(str, sizes))
                raise Underivable(f"it fails on {count} rows ({cause})") from None
        if sizes != self.rows:
            self._require_same_arrays(self.traces[key][1])
        return self.traces[key]

    def _require_same_arrays(self, captured: Sequence[Array]) -> None:
        if not _are_equal(captured, self.captured):
            raise Underivable(f"an array that it makes {UNKNOWN}")

    def _fingerprint(self, sizes: tuple[int, ...]) -> Hashable:
        graph = self._trace(sizes)[0]
        if graph not in self.traces:
            self.traces[graph] = fingerprint(graph, self.traced)
        return self.traces[graph]

    @functools.cached_property
    def _columns(self) -> Hashable:
        return tuple((leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(self.samples))

    @functools.cached_property
    def _own(self) -> Trace:
        return self._trace(self.rows)

    @functools.cached_property
    def own_key(self) -> Hashable:
        counts = tuple(len(jax.tree.leaves(sample)) for sample in self.samples)
        x64 = jax.config.read("jax_enable_x64")
        return self._fingerprint(self.rows), jax.tree.structure(self.shapes), counts, x64

    @property
    def key(self) -> Hashable:
        """``x.sum() / len(x)`` and ``x.sum() / 1000`` differ only at another size."""
        # No rounded number can pass for a smooth one at two neighbouring sizes.
        far = [tuple(reach(size) + step for size in self.rows) for step in (0, 1)]
        twins = tuple(map(self._fingerprint, [self.totals] if self.totals else far))
        options = self.totals is None, self.whole, self.pooled, self.traced, self.anchor
        return self.own_key, twins, options, tuple(map(self._fingerprint_if_any, self.far_sizes))

    def _fingerprint_if_any(self, sizes: tuple[int, ...]) -> Hashable:
        try:
            return self._fingerprint(sizes)
        except Underivable:
            return sizes

    @property
    def dtype(self) -> Any:
        return float_type(self.samples)

    @property
    def _types(self) -> list[Any]:
        return [*(each.aval for each in self._own[0].inputs), *self._extra]

    @property
    def _extra(self) -> list[Any]:
        """The types of any inputs after the data, which go to `Sizes.given`."""
        return []

    def _float(self, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, self.dtype)


def remembered(key: Hashable, build: Callable[[], _T], store: Store = cached) -> _T:
    def attempt() -> _T | str:
        try:
            return build()
        except Underivable as reason:
            return str(reason)
        except Exception as error:  # JAX moves, and nothing here may fail a call.
            if STRICT:
                raise
            return f"its jaxpr could not be read ({type(error).__name__}: {error})"

    found = store(key, attempt)
    if isinstance(found, str):
        raise Underivable(found)
    return found


STRICT = False
"""For tests: whether an unexpected error in a derivation is raised, and not taken for a reason."""


def _outline(body: Body, work: int) -> Outline:
    steps = list(body.walk())
    return Outline(
        frozenset(step.kind for step in steps),
        any(len(row_axes(value)) > 1 for step in steps for value in step.outputs),
        any(x.kind == "reduce" and x.name in _EXTREMES for x in steps),
        work,
        any(step.name in _JUMPS or step.kind in ("inside", "sorted") for step in steps),
    )


def _are_equal(first: Sequence[Array], second: Sequence[Array]) -> bool:
    def same(one: Array, other: Array) -> bool:
        if one is other or is_traced(one, other) or one.dtype.kind not in "biufc":
            return one is other
        return np.array_equal(one, other, equal_nan=True)

    return len(first) == len(second) and all(map(same, first, second))
