"""Makes the numbers that came from ``len(x)`` follow the total weight.

A jaxpr holds n as a literal: a mean divides by 1000.0. Traces of the same function at other sizes
show which numbers move. For one other total, its own trace gives them. For totals that vary,
they must fit a formula.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, namespace
from jaxresample._derive.formulas import Formula, RoundedShare, rounded_shares, smooth_formula
from jaxresample._derive.rules import ELEMENTWISE, LAYOUTS, axis_names, reduced_axes
from jaxresample._derive.steps import CUSTOM_RULES, OTHER, SAME, Body, Step, Underivable, Value
from jaxresample._derive.tags import place_coefficients
from jaxresample._jaxpr.fingerprint import describe

Owner = TypeVar("Owner", Step, Value)
Number: TypeAlias = Array | float

UNKNOWN = "depends on the number of rows in a way that cannot be established"

_SHAPE_PARAMETERS = {"shape", "new_sizes", "slice_sizes", "limit_indices", "length"}
_HUGE = 2**22 + 7
_MOST_TRACES_TO_DECIDE = 12
_LIKELY_TOTALS = 41


class Sizes:
    """Gives the numbers of the trace that was linked last, or else the function's own."""

    varies = False
    """Whether the numbers differ between replicates."""

    def evidence(self) -> tuple[tuple[int, ...], ...]:
        """Return the sizes at which another function must agree with this, to share its forms."""
        return ()

    def input_lengths(self) -> list[int]:
        """Return the lengths of the vectors that a form takes beyond the function's inputs."""
        return []

    def given(self, *numbers: jax.Array) -> "Sizes":
        """Return a copy that reads those vectors."""
        return self

    def follow(
        self, owner: Owner, read: Callable[[Owner], float], totals: Sequence[Array]
    ) -> Number:
        """Return what ``read`` would find in a value or a step that was traced at ``totals``."""
        return read(owner.counterparts[-1] if owner.counterparts else owner)

    def length(self, value: Value, axis: int, totals: Sequence[Array]) -> Number:
        """Return the length that an axis would have."""
        return self.follow(value, lambda other: other.shape[axis], totals)

    def window(self, step: Step, totals: Sequence[Array]) -> tuple[Number, Number]:
        """Return where a slice of sorted rows starts and stops."""
        axis = step.inputs[0].sorted_axis
        start = self.follow(step, lambda other: other.params["start_indices"][axis], totals)
        return start, self.follow(step, lambda other: other.params["limit_indices"][axis], totals)


class VaryingSizes(Sizes):
    """Gives each number by a formula that holds around ``rows``, and at the sizes in ``also``."""

    varies = True

    def __init__(
        self,
        body: Body,
        rows: tuple[int, ...],
        trace_at: Callable[[tuple[int, ...]], Body],
        also: Sequence[tuple[int, ...]] = (),
    ) -> None:
        self._body, self._trace_at, self._traced = body, trace_at, [rows]
        self._formulas: dict[bytes, Formula] = {}
        self._rounded: list[Formula] = []
        for sizes in dict.fromkeys([*_spread_around(rows), *also]):
            self._add(sizes)
        spread = len(self._traced)
        # A captured array that is as long as the sample would be read as one that follows it.
        taken = {length for value in body.inputs for length in value.shape}
        for sizes in _likely_totals(rows):
            if sizes not in self._traced and taken.isdisjoint(sizes):
                self._add(sizes)
        self._likely = self._traced[spread:]
        _require_followable(body)
        for step in body.walk():  # Their formulas may be terms of the others.
            if step.kind == "sorted" and step.name == "slice":
                self.window(step, list(np.array(rows)))

    def evidence(self) -> tuple[tuple[int, ...], ...]:
        return tuple(x for x in self._traced if x not in self._likely) if self._rounded else ()

    def follow(
        self, owner: Owner, read: Callable[[Owner], float], totals: Sequence[Array]
    ) -> Number:
        def found() -> np.ndarray:
            return np.array([read(each) for each in (owner, *owner.counterparts)])

        values = found()
        if np.array_equal(values[1:], values[:-1], equal_nan=True):
            return read(owner)
        key = values.astype(float).tobytes()
        if key not in self._formulas:
            formula = (
                self._formula(found) if values.ndim == 1 and values.dtype.kind in "iuf" else None
            )
            if formula is None:
                raise Underivable(UNKNOWN, self._user_of(owner))
            self._formulas[key] = formula
        return self._formulas[key](totals)

    def _formula(self, found: Callable[[], np.ndarray]) -> Formula | None:
        values = found()
        unit = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        formula = smooth_formula(
            np.array(self._traced).T, values.astype(float), unit, self._rounded
        )
        if formula is None and (values == np.round(values)).all():
            formula = self._rounded_formula(found)
            self._rounded += [formula] if formula else []
        return formula

    def _rounded_formula(self, found: Callable[[], np.ndarray]) -> Formula | None:
        """Trace wherever two ways of rounding still disagree, until none do."""
        rows = self._traced[0]
        with contextlib.suppress(Underivable):
            if (huge := tuple(_HUGE + 11 * at for at in range(len(rows)))) not in self._traced:
                self._add(huge)
        for at, size in enumerate(rows):
            every = np.arange(largest_total(size))
            for _ in range(_MOST_TRACES_TO_DECIDE):
                sizes = np.array(self._traced)[:, at]
                order = np.argsort(sizes)
                formulas = rounded_shares(sizes[order], found()[order])
                if not formulas:
                    break
                tables = [formula(every) for formula in formulas]
                disputed = every[(np.ptp(tables, axis=0) > 0) & (2 * every > size)]
                if not len(disputed):
                    return _tabulated(formulas[0], tables[0], at)
                self._add((*rows[:at], int(disputed[0]), *rows[at + 1 :]))
        return None

    def _add(self, sizes: tuple[int, ...]) -> None:
        """Trace the function at these sizes, and link that trace to the first."""
        small = any(2 * size < own for size, own in zip(sizes, self._traced[0], strict=True))
        try:
            other = self._trace_at(sizes)
        except Underivable:
            if small:  # As with fewer rows than columns.
                return
            raise
        # On few rows JAX drops a slice that takes them all, and the formulas still hold there.
        if (
            small
            and len(other.steps) < len(self._body.steps)
            and _computing_steps(other) == _computing_steps(self._body)
        ):
            return
        _link(self._body, other)
        self._traced.append(sizes)

    def _user_of(self, owner: Step | Value) -> Step | None:
        return next((x for x in self._body.walk() if x is owner or owner in x.inputs), None)


def largest_total(rows: int) -> int:
    """Return the largest total at which formulas are checked. Rounded ones are NaN beyond."""
    return 8 * rows + 64


def link_to(body: Body, other: Body) -> None:
    """Link a function's steps to those at one other size, or refuse to follow it there."""
    _link(body, other)
    _require_followable(body)


def _link(body: Body, other: Body) -> None:
    """Link each step and value to its counterpart. The traces may differ in numbers alone."""
    values: dict[Value, Value] = {}
    steps: list[tuple[Step, Step]] = []

    def match(ours: Sequence[Value], theirs: Sequence[Value], step: Step | None) -> None:
        for own, other in zip(ours, theirs, strict=False):
            same = own.axes == other.axes and own.dtype == other.dtype
            same &= (own.constant is None) == (other.constant is None)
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

    match_bodies(body, other)
    for value, counterpart in values.items():
        value.counterparts.append(counterpart)
    for step, other_step in steps:
        step.counterparts.append(other_step)


def _require_followable(body: Body) -> None:
    """Refuse any dependence on the sizes but through rows, broadcasts and single numbers."""
    needed = set(body.outputs)
    for step in reversed(body.steps):
        if not needed.intersection(step.outputs):
            continue
        needed.update(read := _values_read(step))
        for value in (*read, *step.outputs):
            by_place = any(value.axes[axis] == OTHER for axis in value.growing_axes)
            if by_place or (value.shape and value.follows_size):
                raise Underivable(UNKNOWN, step)
        _require_same_parameters(step)
        _mark_growing_sums(step)
        for inner in step.bodies:
            _require_followable(inner)
            used = (*inner.outputs, *(value for each in inner.steps for value in each.inputs))
            if any(x.follows_size for x in used) or any(
                each.kind != "plain" for each in inner.steps
            ):
                step.kind = "inside"


def _values_read(step: Step) -> list[Value]:
    """Return a step's operands. Places that meet sorted rows are rebuilt from coefficients."""
    if step.kind != "sorted" or step.name not in (*ELEMENTWISE, "dot_general"):
        return step.inputs
    axis = next(x.sorted_axis for x in step.inputs if x.sorted_axis is not None)
    by_place = [bool(x.shape) and x.axes[axis] == OTHER for x in step.inputs]
    return [
        leaf
        for value, rebuilt in zip(step.inputs, by_place, strict=True)
        for leaf in ((place_coefficients(value, axis) or ()) if rebuilt else [value])
    ]


def _require_same_parameters(step: Step) -> None:
    if step.name in CUSTOM_RULES:
        return
    free = {*_SHAPE_PARAMETERS, "jaxpr", "cond_jaxpr", "body_jaxpr", "branches", "update_jaxpr"}
    if step.name == "scan" and len(step.outputs[0].shape) == len(step.bodies[0].outputs[0].shape):
        free.remove("length")  # It has a carry, so each trip counts.
    cuts_rows = step.name == "slice" and any(x not in (SAME, OTHER) for x in step.inputs[0].axes)
    for name, value in step.params.items():
        for other in step.counterparts if name not in free else ():
            ours, theirs = value, other.params[name]
            if name == "start_indices" and cuts_rows:
                plain = [at for at, tag in enumerate(step.inputs[0].axes) if tag in (SAME, OTHER)]
                ours, theirs = ([each[at] for at in plain] for each in (ours, theirs))
            if describe(ours) != describe(theirs):
                raise Underivable(UNKNOWN, step)


def _mark_growing_sums(step: Step) -> None:
    """Mark a sum along a broadcast that grows with the size, and refuse other uses of one."""
    if step.kind == "sort" and set(step.inputs[0].growing_axes) - {step.params["dimension"]}:
        raise Underivable(UNKNOWN, step)
    if step.bodies or step.name in LAYOUTS or step.kind == "sorted":
        return
    operands, _ = axis_names(step)
    for at, value in enumerate(step.inputs):
        for axis in value.growing_axes:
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
    """Return sizes from a quarter of each sample's to its largest total, its neighbours first."""
    rng, count = np.random.default_rng(0), 6 + 6 * len(rows)

    def of_one(size: int) -> np.ndarray:
        wide = np.geomspace(max(size / 4, min(size, 5)), max(3 * size, 40), count - 3).astype(int)
        return np.array(
            [size + 1, size + 2, max(size - 1, 2), *rng.permutation(wide), largest_total(size)]
        )

    sizes = zip(*(of_one(size).tolist() for size in rows), strict=True)
    return [each for each in dict.fromkeys(sizes) if each != rows]


def _likely_totals(rows: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return sizes within three Poisson deviations of each sample's: all, up to 44 rows."""
    scores = np.linspace(-3, 3, _LIKELY_TOTALS)
    columns = [
        np.roll(np.round(size + scores * size**0.5).astype(int), at).clip(size // 2 + 1).tolist()
        for at, size in enumerate(rows)
    ]
    return list(zip(*columns, strict=True))


def _computing_steps(body: Body) -> list[str]:
    return [step.name for step in body.walk() if step.name not in LAYOUTS]


def _tabulated(share: RoundedShare, table: np.ndarray, sample: int) -> Formula:
    """Return a formula that JAX looks up in ``table``, since float32 would round it otherwise."""

    def formula(sizes: Sequence[Array]) -> Array:
        if namespace(sizes) is np:
            return share(np.asarray(sizes[sample]))
        at = jnp.round(sizes[sample]).astype(np.int32)
        return jnp.asarray(table, sizes[sample].dtype).at[at].get(mode="fill")

    return formula
