"""The entry to this folder: traces a function on given samples, and builds each form once."""

import contextlib
import functools
import types
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, float_type, is_traced, row_count
from jaxresample._base.errors import first_line
from jaxresample._derive.aranges import batch_over_aranges, with_progressions_inline
from jaxresample._derive.calls import calls_built_ins, tracing_built_ins
from jaxresample._derive.sizes import UNKNOWN, Sizes, VaryingSizes, largest_total, link_to
from jaxresample._derive.steps import Body, RowAxis, Segment, Step, StepKind, Underivable, has_rows
from jaxresample._derive.sums import SumsInterpreter
from jaxresample._derive.svd import require_signs_to_cancel
from jaxresample._derive.tags import tag_body, tags_without_rows
from jaxresample._derive.weights import WeightsInterpreter
from jaxresample._engine.cache import Store, cached, noted
from jaxresample._engine.chunks import work_of
from jaxresample._jaxpr.division import with_exact_quotients
from jaxresample._jaxpr.fingerprint import fingerprint
from jaxresample._jaxpr.graph import Graph, Trace, mesh_of, trace
from jaxresample._jaxpr.rounding import has_fragile_jump
from jaxresample._jaxpr.staging import Stages
from jaxresample._jaxpr.widening import trace_widened

_T = TypeVar("_T")

_SOURCE_DEPTH = 5  # A statistic's method, the statistic, its function, a helper and its numbers.
_EXTREMES = ("reduce_max", "reduce_min")
_JUMPS = {"argmax", "argmin", "ceil", "floor", "round", "sign", "eq", "ge", "gt", "le", "lt", "ne"}


class RowUse(NamedTuple):
    """What a function does with its rows, if it treats them all alike."""

    kinds: frozenset[StepKind]
    has_pairs: bool
    """Whether it makes a value for each pair of rows."""
    has_extremes: bool
    """Whether it takes a maximum or a minimum over the rows."""
    sorts: bool
    work: int
    may_jump: bool
    """Whether derivatives in the weights might miss some of its change."""

    @property
    def orders_rows(self) -> bool:
        """Whether it picks rows by their order, as a median or a maximum does."""
        return self.has_extremes or self.sorts


class DerivedForm(NamedTuple):
    """A function as work that is done once, and work for each replicate.

    ``stages.once`` takes `Derivation.inputs`. In the weights form, ``stages.each`` maps the
    samples' weights to the value and whether to distrust it. In the sums form, ``once`` also gives
    the tables, and ``each`` maps their column sums and the total weights to the same two.
    """

    stages: Stages
    evidence: dict[tuple[int, ...], Hashable]
    """The function's fingerprints at sizes that its key does not cover."""
    widths: tuple[int, ...] = ()
    """For the sums form, the columns of each sample's table."""


@dataclass(frozen=True, eq=False)
class Derivation:
    """A function, the samples that it takes, and the weights that its forms must serve.

    `weights` and `sums` return a form, cached by what it computes, or raise `Underivable`.
    """

    function: Callable[[Sample], PyTree]
    samples: Sequence[Sample]
    traces: dict[Hashable, Any]
    """The traces and fingerprints made so far in this call."""
    traced: bool
    """Whether the result may be differentiated in the data."""
    totals: tuple[int, ...] | None = None
    """What each sample's weights add up to, or None if that varies."""
    whole: bool = True
    """Whether the weights are whole numbers."""
    pooled: bool = False
    """Whether the samples are drawn from one pool, and so share a table."""
    pivot_rows: int | None = None
    """If given, so many leading rows fix the pivots. Tables that share them can be added up."""
    far_sizes: tuple[tuple[int, ...], ...] = ()
    """Totals far from its own rows, at which the forms must hold too."""

    def weights(self) -> DerivedForm:
        return self._cached_form("weights", self._weights_form)

    def unmasked_weights(self) -> DerivedForm | None:
        """Return a form whose built-ins sort their rows once; None if the function calls none.

        They also get the rows of weight zero, so a NaN there makes the value NaN, as it never does
        in `weights`.
        """
        if self.row_use().kinds.isdisjoint({"of_sums", "of_weights"}):
            return None
        return self._cached_form("unmasked", functools.partial(self._weights_form, unmasked=True))

    def sums(self) -> DerivedForm:
        return self._cached_form("sums", self._sums_form)

    def row_use(self) -> RowUse:
        key = "row use", self.own_key
        return cached_outcome(key, lambda: _row_use(self.steps, work_of(self._own[0])), noted)

    def has_fragile_jump(self) -> bool:
        """Return whether rounding could decide a comparison in it."""
        return noted(("fragile", self.own_key), lambda: has_fragile_jump(self._own[0]))

    @functools.cached_property
    def rows(self) -> tuple[int, ...]:
        return tuple(map(row_count, self.samples))

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.samples)

    @property
    def inputs(self) -> list[Array]:
        """What the forms take: the captured arrays, and then the data."""
        return [*self.captured, *jax.tree.leaves(self.samples)]

    @property
    def captured(self) -> Sequence[Array]:
        """The arrays that the function uses beside its data."""
        return self._own[1]

    @property
    def shapes(self) -> PyTree:
        """The shapes and types of the function's value."""
        return self._own[2]

    def resized(self, sizes: Sequence[int]) -> list[Sample]:
        """Return the samples' types at other sizes."""
        return [
            jax.tree.map(lambda x, n=size: jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype), sample)
            for sample, size in zip(self.samples, sizes, strict=True)
        ]

    def trace(self, sizes: tuple[int, ...]) -> Trace:
        """Trace the function at these sizes, once in a call."""
        shapes_only = sizes != self.rows and self._calls_built_ins
        key = sizes, self._columns, shapes_only
        if key not in self.traces:
            arguments = tuple(argument for sample in self.resized(sizes) for argument in sample)
            tracer = trace_widened if self.dtype == np.float64 else trace
            with tracing_built_ins("shapes") if shapes_only else contextlib.nullcontext():
                traced = tracer(self.function, arguments)
            self.traces[key] = with_exact_quotients(*with_progressions_inline(*traced, sizes))
        return self.traces[key]

    def _trace(self, sizes: tuple[int, ...]) -> Trace:
        """Like `trace`, but a failure only bars the forms."""
        try:
            traced = self.trace(sizes)
        except Exception as error:
            cause = next(iter(str(error).splitlines()), type(error).__name__)
            count = " and ".join(map(str, sizes))
            raise Underivable(f"it fails on {count} rows ({cause})") from None
        if sizes != self.rows:
            self._require_same_arrays(traced[1])
        return traced

    @functools.cached_property
    def _own(self) -> Trace:
        return self._trace(self.rows)

    @functools.cached_property
    def _calls_built_ins(self) -> bool:
        return noted(("calls", self._fingerprint(self.rows)), lambda: calls_built_ins(self._own[0]))

    @functools.cached_property
    def _columns(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self.samples)
        return structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)

    def _require_same_arrays(self, captured: Sequence[Array]) -> None:
        if not _are_equal(captured, self.captured):
            raise Underivable(f"an array that it makes {UNKNOWN}")

    @property
    def steps(self) -> Body:
        """The tagged steps at its own size, shared by all who ask in one call."""
        key = "steps", self._own[0]
        if key not in self.traces:
            self.traces[key] = self.steps_at(self.rows)
        return self.traces[key]

    def steps_at(self, sizes: tuple[int, ...]) -> Body:
        """Return a new copy of the function's steps at these sizes, with its rows tagged."""
        graph = self._trace(sizes)[0]
        if any(mesh_of(each) is not None for each in graph.inputs):
            raise Underivable("it captures an array on a mesh, which jax.device_get would fetch")
        body = Body.of(graph)
        batch_over_aranges(body)
        tags = list(map(tags_without_rows, body.inputs))
        samples = [at for at, sample in enumerate(self.samples) for _ in jax.tree.leaves(sample)]
        for place, sample in enumerate(samples, len(tags) - len(samples)):
            tags[place] = (RowAxis((Segment(sample),)), *tags[place][1:])
        if min(sizes) < 2:
            raise Underivable("a sample has a single row")
        tag_body(body, tags, sizes)
        if has_rows(*body.outputs):
            last = next(value for value in body.outputs if has_rows(value)).source
            raise Underivable(f"{'' if last else 'it '}returns a value for each row", last)
        require_signs_to_cancel(body)
        return body

    def identity(self) -> Hashable:
        """Return a key for what it computes here and at ``totals``; None if it captures arrays."""
        if self.captured:
            return None
        return self.own_key, self.totals and self._fingerprint(self.totals)

    @functools.cached_property
    def own_key(self) -> Hashable:
        """Equal for functions that compute the same at their own size."""
        counts = tuple(len(jax.tree.leaves(sample)) for sample in self.samples)
        x64 = jax.config.read("jax_enable_x64")
        return self._fingerprint(self.rows), jax.tree.structure(self.shapes), counts, x64

    @property
    def key(self) -> Hashable:
        """Equal for derivations that can share forms.

        One trace is not enough: ``x.sum() / len(x)`` and ``x.sum() / 100`` agree on 100 rows.
        """
        options = self.whole, self.pooled, self.traced, self.pivot_rows
        key = self.own_key, options, tuple(map(self._fingerprint_if_any, self.far_sizes))
        if self.totals:
            return key, self._fingerprint(self.totals)
        # No rounded number can pass for a smooth one at two neighbouring sizes. But functions that
        # agree there may still branch elsewhere, so their code must be the same too.
        far = [tuple(largest_total(size) + step for size in self.rows) for step in (0, 1)]
        return key, *map(self._fingerprint, far), _source_of(self.function)

    def _fingerprint(self, sizes: tuple[int, ...]) -> Hashable:
        return fingerprint(self._trace(sizes)[0], self.traced)

    def _fingerprint_if_any(self, sizes: tuple[int, ...]) -> Hashable:
        try:
            return self._fingerprint(sizes)
        except Underivable:
            return sizes

    def _cached_form(self, name: str, build: Callable[[Body, Sizes], DerivedForm]) -> DerivedForm:
        """Return the form of a function that agrees with this one wherever it was traced."""

        def derive() -> DerivedForm:
            body, sizes = self._with_sizes()
            form = build(body, sizes)
            return form._replace(evidence={x: self._fingerprint(x) for x in sizes.evidence()})

        self.row_use()
        key: Hashable = name, self.key
        while True:
            form = cached_outcome(key, derive)
            own = tuple(map(self._fingerprint, form.evidence))
            if own == tuple(form.evidence.values()):
                return form
            key = key, own

    def _with_sizes(self) -> tuple[Body, Sizes]:
        """Return the steps, and the source of the numbers in them that came from ``len(x)``."""
        body = self.steps_at(self.rows)
        if self.totals is None:
            return body, VaryingSizes(body, self.rows, self.steps_at, self.far_sizes)
        if self.totals != self.rows:
            link_to(body, self.steps_at(self.totals))
        return body, Sizes()

    def _weights_form(self, body: Body, sizes: Sizes, unmasked: bool = False) -> DerivedForm:
        def weigh(inputs: list[jax.Array], weights: list[jax.Array]) -> tuple[None, PyTree]:
            totals = self._totals([each.sum() for each in weights])
            given = sizes.given(*inputs[len(body.inputs) :])
            options = self.whole, self.traced, weights, body.steps if unmasked else ()
            interpreter = WeightsInterpreter(given, totals, *options)
            value = self._as_result(interpreter.run(body, inputs[: len(body.inputs)]))
            return None, (value, jnp.array(interpreter.not_finite).any() if unmasked else None)

        weights = [self._float(size) for size in self.rows]
        return DerivedForm(Stages.of(weigh, self._input_types(body, sizes), weights), {})

    def _sums_form(self, body: Body, sizes: Sizes) -> DerivedForm:
        widths: list[int] = []

        def combine(
            inputs: list[jax.Array], found: tuple[list[jax.Array] | None, list[jax.Array]]
        ) -> tuple[PyTree, PyTree]:
            sums, totals = found[0], self._totals(found[1])
            given = sizes.given(*inputs[len(body.inputs) :])
            options = self.whole, self.traced, body.inputs, sums, self.pooled, self.pivot_rows
            interpreter = SumsInterpreter(given, totals, *options)
            value = self._as_result(interpreter.run(body, inputs[: len(body.inputs)]))
            widths[:] = [features.width for features in interpreter.features]
            distinct = interpreter.features[:1] if self.pooled else interpreter.features
            tables = [each.table() if each.width else None for each in distinct]
            return tables, (value, jnp.array(interpreter.lost_digits, bool).any())

        # The first pass finds the tables' widths, which are the lengths of the second one's sums.
        inputs, counts = self._input_types(body, sizes), [self._float() for _ in self.rows]
        jax.eval_shape(combine, inputs, (None, counts))
        sums = [self._float(width) for width in widths]
        return DerivedForm(Stages.of(combine, inputs, (sums, counts)), {}, tuple(widths))

    def _totals(self, found: list[jax.Array]) -> list[jax.Array]:
        return found if self.totals is None else [jnp.asarray(x, self.dtype) for x in self.totals]

    def _as_result(self, values: list[jax.Array]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), values)

    def _input_types(self, body: Body, sizes: Sizes) -> list[jax.ShapeDtypeStruct]:
        return [*(x.aval for x in body.inputs), *(self._float(n) for n in sizes.input_lengths())]

    def _float(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.dtype)


def cached_outcome(key: Hashable, build: Callable[[], _T], store: Store = cached) -> _T:
    """Return what ``build`` returns, or raise its `Underivable`. Either happens once for a key."""

    def attempt() -> _T | str:
        try:
            return build()
        except Underivable as reason:
            return str(reason)
        except Exception as error:  # JAX changes, and the rows can still give the answer.
            warnings.warn(
                f"jaxresample could not analyse the statistic ({first_line(error)}). No number is "
                "affected, but calls may be slower, and methods that need weights are refused. "
                "Please report this; jrs.verbatim(statistic) skips the analysis.",
                RuntimeWarning,
                stacklevel=1,
            )
            return f"its jaxpr could not be read ({first_line(error)})"

    found = store(key, attempt)
    if isinstance(found, str):
        raise Underivable(found)
    return found


def _may_jump(step: Step) -> bool:
    # A loop of fixed length is as smooth as its body, whose steps are judged in their turn.
    return step.name in _JUMPS or (step.kind in ("inside", "sorted") and step.name != "scan")


def _row_use(body: Body, work: int) -> RowUse:
    steps = list(body.walk())
    calls = [step for step in steps if step.kind == "of_weights"]
    return RowUse(
        frozenset(step.kind for step in steps),
        any(len(value.row_axes) > 1 for step in steps for value in step.outputs),
        any(x.kind == "reduce" and x.name in _EXTREMES for x in steps),
        any(step.kind == "sort" for step in steps)
        or "sort" in Graph((), [step.equation for step in calls], ()).primitive_names(),
        work,
        any(map(_may_jump, steps)) or any(step.params["callee"].jumps for step in calls),
    )


def _are_equal(first: Sequence[Array], second: Sequence[Array]) -> bool:
    def same(one: Array, other: Array) -> bool:
        if one is other or is_traced(one, other) or one.dtype.kind not in "biufc":
            return one is other
        return np.array_equal(one, other, equal_nan=True)

    return len(first) == len(second) and all(map(same, first, second))


def _source_of(value: object, depth: int = _SOURCE_DEPTH) -> Hashable:
    """Return a function's code, and the code and the whole numbers that it refers to.

    It is the same for a lambda that is made afresh for each call.
    """
    if isinstance(value, int | types.CodeType):
        return value
    if not depth or isinstance(value, type) or not (callable(value) or isinstance(value, tuple)):
        return None
    return tuple(_source_of(part, depth - 1) for part in _parts(value))


def _parts(value: object) -> Iterator[object]:
    if isinstance(value, tuple):
        yield from value
    elif isinstance(value, types.MethodType):
        yield from (getattr(value, "__code__", None), value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, *(value.__defaults__ or ()))
        yield from map(value.__globals__.get, value.__code__.co_names)
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is not yet assigned.
                yield cell.cell_contents
    else:
        yield getattr(type(value).__call__, "__code__", None)
        yield from getattr(value, "__dict__", {}).values()
