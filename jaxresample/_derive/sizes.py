"""Makes the numbers that came from ``len(x)`` follow the total weight.

A jaxpr holds n as a literal: a mean divides by 1000.0. Traces of the same function at other sizes
show which numbers move. For one other total, its own trace gives them. For totals that vary,
they must fit a law.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, namespace
from jaxresample._derive.laws import Law, rounded_laws, smooth_law
from jaxresample._derive.rules import ELEMENTWISE, LAYOUTS
from jaxresample._derive.steps import CUSTOM_RULES, Body, Step, Underivable, Value
from jaxresample._derive.tags import OTHER, SAME, names_of, place_leaves, reduced_axes, sorted_axis
from jaxresample._graphs.fingerprint import describe

Read = Callable[[tuple[int, ...]], Body]
"""Traces and tags the function at these sizes."""

UNKNOWN = "depends on the number of rows in a way that cannot be established"

_SHAPE_PARAMETERS = {"shape", "new_sizes", "slice_sizes", "limit_indices", "length"}
_HUGE = 2**22 + 7
_MOST_TRACES_TO_DECIDE = 12


class Sizes:
    """The function's own numbers, for weights that total the rows."""

    varies = False

    def evidence(self) -> tuple[tuple[int, ...], ...]:
        """The sizes at which another function must agree with this one, to share its forms."""
        return ()

    def given(self, *numbers: Array) -> "Sizes":
        """With the inputs that a form has beyond the function's own."""
        return self

    def follow(self, owner: Any, read: Callable[[Any], Any], totals: Sequence[Array]) -> Any:
        """What ``read`` would find in a value or a step, had it been traced at ``totals``."""
        return read(owner.twins[-1] if owner.twins else owner)

    def window(self, step: Step, totals: Sequence[Array]) -> tuple[Array, Array]:
        """Where a slice of sorted rows starts and stops."""
        axis = sorted_axis(step.inputs[0])
        start = self.follow(step, lambda twin: twin.params["start_indices"][axis], totals)
        return start, self.follow(step, lambda twin: twin.params["limit_indices"][axis], totals)


class FixedSizes(Sizes):
    def __init__(self, body: Body, twin: Body) -> None:
        pair(body, twin)
        require_followable(body)


class VaryingSizes(Sizes):
    varies = True

    def __init__(
        self, body: Body, rows: tuple[int, ...], read: Read, also: Sequence[tuple[int, ...]] = ()
    ) -> None:
        """The laws must hold around ``rows``, and at the sizes in ``also``."""
        self._body, self._read, self._traced = body, read, [rows]
        self._laws: dict[bytes, Law] = {}
        self._rounded: list[Law] = []
        for sizes in dict.fromkeys([*_spread_around(rows), *also]):
            self._add(sizes)
        require_followable(body)
        for step in body.walk():  # Their laws may be terms of the others.
            if step.kind == "sorted" and step.name == "slice":
                self.window(step, rows)

    def evidence(self) -> tuple[tuple[int, ...], ...]:
        return tuple(self._traced) if self._rounded else ()

    def follow(self, owner: Any, read: Callable[[Any], Any], totals: Sequence[Array]) -> Any:
        def found() -> np.ndarray:
            return np.array([read(each) for each in (owner, *owner.twins)])

        values = found()
        if np.array_equal(values[1:], values[:-1], equal_nan=True):
            return read(owner)
        key = values.astype(float).tobytes()
        if key not in self._laws:
            law = self._law(found) if values.ndim == 1 and values.dtype.kind in "iuf" else None
            if law is None:
                raise Underivable(UNKNOWN, self._user_of(owner))
            self._laws[key] = law
        return self._laws[key](totals)

    def _law(self, found: Callable[[], np.ndarray]) -> Law | None:
        values = found()
        unit = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        law = smooth_law(np.array(self._traced).T, values.astype(float), unit, self._rounded)
        if law is None and (values == np.round(values)).all():
            law = self._rounded_law(found)
            self._rounded += [law] if law else []
        return law

    def _rounded_law(self, found: Callable[[], np.ndarray]) -> Law | None:
        """Trace wherever two ways of rounding still disagree, until none do."""
        rows = self._traced[0]
        with contextlib.suppress(Underivable):
            if (huge := tuple(_HUGE + 11 * at for at in range(len(rows)))) not in self._traced:
                self._add(huge)
        for at, size in enumerate(rows):
            every = np.arange(reach(size))
            for _ in range(_MOST_TRACES_TO_DECIDE):
                sizes = np.array(self._traced)[:, at]
                order = np.argsort(sizes)
                laws = rounded_laws(sizes[order], found()[order])
                if not laws:
                    break
                tables = [law(every) for law in laws]
                disputed = every[(np.ptp(tables, axis=0) > 0) & (2 * every > size)]
                if not len(disputed):
                    return _tabulated(laws[0], tables[0], at)
                self._add((*rows[:at], int(disputed[0]), *rows[at + 1 :]))
        return None

    def _add(self, sizes: tuple[int, ...]) -> None:
        small = any(2 * size < own for size, own in zip(sizes, self._traced[0], strict=True))
        try:
            twin = self._read(sizes)
        except Underivable:
            if small:  # As with fewer rows than columns.
                return
            raise
        # On few rows JAX drops a slice that takes them all, and the laws still hold there.
        if small and len(twin.steps) < len(self._body.steps) and _work(twin) == _work(self._body):
            return
        pair(self._body, twin)
        self._traced.append(sizes)

    def _user_of(self, owner: Any) -> Step | None:
        return next((x for x in self._body.walk() if x is owner or owner in x.inputs), None)


def reach(rows: int) -> int:
    """The largest total at which laws are checked. A rounded one is NaN beyond it."""
    return 8 * rows + 64


def pair(body: Body, twin: Body) -> None:
    """Link each step and value to its twin, if the two traces differ in numbers alone."""
    values: dict[Value, Value] = {}
    steps: list[tuple[Step, Step]] = []

    def match(ours: Sequence[Value], theirs: Sequence[Value], step: Step | None) -> None:
        for own, other in zip(ours, theirs, strict=False):
            same = (own.axes, own.dtype, own.constant is None) == (
                other.axes,
                other.dtype,
                other.constant is None,
            )
            if not same or values.setdefault(own, other) is not other or len(ours) != len(theirs):
                raise Underivable(UNKNOWN, step)

    def match_bodies(ours: Body, theirs: Body) -> None:
        match(ours.inputs, theirs.inputs, None)
        for own, other in zip(ours.steps, theirs.steps, strict=False):
            if (own.name, own.kind, len(own.bodies)) != (other.name, other.kind, len(other.bodies)):
                raise Underivable(UNKNOWN, own)
            match([*own.inputs, *own.outputs], [*other.inputs, *other.outputs], own)
            steps.append((own, other))
            for bodies in zip(own.bodies, other.bodies, strict=True):
                match_bodies(*bodies)
        if len(ours.steps) != len(theirs.steps):
            raise Underivable(f"the function {UNKNOWN}")
        match(ours.outputs, theirs.outputs, ours.steps[-1] if ours.steps else None)

    match_bodies(body, twin)
    for own, other in (*values.items(), *steps):
        own.twins.append(other)  # type: ignore[attr-defined]


def moves(value: Value) -> bool:
    """Whether it is a constant that differs at other sizes."""
    return value.constant is not None and any(
        describe(twin.constant) != describe(value.constant) for twin in value.twins
    )


def stretched_axes(value: Value) -> list[int]:
    return [
        at for at, size in enumerate(value.shape) if any(x.shape[at] != size for x in value.twins)
    ]


def require_followable(body: Body) -> None:
    """Refuse any dependence on the sizes but through rows, broadcasts and single numbers."""
    needed = set(body.outputs)
    for step in reversed(body.steps):
        if not needed.intersection(step.outputs):
            continue
        needed.update(read := _values_read(step))
        for value in (*read, *step.outputs):
            by_place = any(value.axes[axis] == OTHER for axis in stretched_axes(value))
            if by_place or (value.shape and moves(value)):
                raise Underivable(UNKNOWN, step)
        _require_same_parameters(step)
        _stretch(step)
        for inner in step.bodies:
            require_followable(inner)
            used = (*inner.outputs, *(value for each in inner.steps for value in each.inputs))
            if any(map(moves, used)) or any(each.kind != "plain" for each in inner.steps):
                step.kind = "inside"


def _values_read(step: Step) -> list[Value]:
    """Places that meet sorted rows are rebuilt from their coefficients."""
    if step.kind != "sorted" or step.name not in (*ELEMENTWISE, "dot_general"):
        return step.inputs
    axis = next(at for at in map(sorted_axis, step.inputs) if at is not None)
    by_place = [bool(x.shape) and x.axes[axis] == OTHER for x in step.inputs]
    return [
        leaf
        for value, rebuilt in zip(step.inputs, by_place, strict=True)
        for leaf in ((place_leaves(value, axis) or ()) if rebuilt else [value])
    ]


def _require_same_parameters(step: Step) -> None:
    if step.name in CUSTOM_RULES:
        return
    free = {*_SHAPE_PARAMETERS, "jaxpr", "cond_jaxpr", "body_jaxpr", "branches", "update_jaxpr"}
    if step.name == "scan" and len(step.outputs[0].shape) == len(step.bodies[0].outputs[0].shape):
        free.remove("length")  # It has a carry, so each trip counts.
    cuts_rows = step.name == "slice" and any(x not in (SAME, OTHER) for x in step.inputs[0].axes)
    for name, value in step.params.items():
        for twin in step.twins if name not in free else ():
            ours, theirs = value, twin.params[name]
            if name == "start_indices" and cuts_rows:
                plain = [at for at, tag in enumerate(step.inputs[0].axes) if tag in (SAME, OTHER)]
                ours, theirs = ([each[at] for at in plain] for each in (ours, theirs))
            if describe(ours) != describe(theirs):
                raise Underivable(UNKNOWN, step)


def _stretch(step: Step) -> None:
    """A sum along a broadcast grows with its length. Little else may use that length."""
    if step.kind == "sort" and set(stretched_axes(step.inputs[0])) - {step.params["dimension"]}:
        raise Underivable(UNKNOWN, step)
    if step.bodies or step.name in LAYOUTS or step.kind == "sorted":
        return
    operands, _ = names_of(step)
    for at, value in enumerate(step.inputs):
        for axis in stretched_axes(value):
            name = operands[at][axis]
            places = reduced_axes(step).get(name)
            lost = name is None or (
                places and all(step.inputs[i].axes[a] == SAME for i, a in places)
            )
            if value.axes[axis] == SAME and lost:
                if step.name not in ("reduce_sum", "dot_general"):
                    raise Underivable(UNKNOWN, step)
                step.kind = "reduce"


def _spread_around(rows: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Sizes from a quarter of each sample's to its reach, its neighbours first."""
    rng, count = np.random.default_rng(0), 6 + 6 * len(rows)

    def of_one(size: int) -> np.ndarray:
        wide = np.geomspace(max(size / 4, min(size, 5)), max(3 * size, 40), count - 3).astype(int)
        return np.array([size + 1, size + 2, max(size - 1, 2), *rng.permutation(wide), reach(size)])

    sizes = zip(*(of_one(size).tolist() for size in rows), strict=True)
    return [each for each in dict.fromkeys(sizes) if each != rows]


def _work(body: Body) -> list[str]:
    return [step.name for step in body.walk() if step.name not in LAYOUTS]


def _tabulated(formula: Callable[[Array], Array], table: np.ndarray, sample: int) -> Law:
    """In JAX a table, since float32 would round the formula in its own way."""

    def law(sizes: Sequence[Array]) -> Array:
        if namespace(sizes) is np:
            return formula(np.asarray(sizes[sample]))
        at = jnp.round(sizes[sample]).astype(np.int32)
        return jnp.asarray(table, sizes[sample].dtype).at[at].get(mode="fill")

    return law
