"""Step two of a call: bind the statistic to its checked data, and compute the estimate."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, float_type, is_traced
from jaxresample._core.call import Call
from jaxresample._core.counted import identity_on, with_its_counts
from jaxresample._core.fallback import evaluate_anywhere
from jaxresample._core.padding import Padding
from jaxresample._core.reference import attempt
from jaxresample._data.data import Data
from jaxresample._data.options import engine_for
from jaxresample._derive.derivation import RowUse
from jaxresample._engine import Engine, is_tracing
from jaxresample._engine.memory import require_memory
from jaxresample._plans import bits
from jaxresample._plans.base import Plan, PlannedSample
from jaxresample._results.layout import Layout
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.keys import FIX_THE_KEY, key_of_estimate
from jaxresample._statistics.numpy_code import as_numpy_code
from jaxresample._statistics.wrappers import on_host

_MOST_COLUMNS_IN_TITLE = 6


@dataclass(frozen=True)
class Problem:
    """A statistic, its data and its estimate, ready to be resampled by any plan."""

    call: Call
    statistic: Statistic
    data: Data
    on_device: Data
    """The same data; while a program is traced, its arguments."""
    engine: Engine
    layout: Layout
    estimate: Array
    """As one flat vector, which ``layout`` restores."""
    seed: Array | None
    """With None, a statistic that takes a key keeps the estimate's in every replicate."""
    epsilon: float
    """The rounding unit of the data or of the statistic's value, whichever is coarser."""
    padding: Padding | None = None
    replicates: int = 0
    """How many the method will run on a plan that can be padded."""
    plans: PyTree = None
    """While a padded program is traced, the plans, or sizes, that `choose_padded` was given."""

    def flat_statistic(self, arguments: Sample) -> Array:
        evaluate = with_its_counts(self.statistic, self.data, self.engine)
        return self.layout.flatten(evaluate(arguments), float_type(arguments))

    def value_on(self, arguments: Sample) -> Array:
        """Compute the flat statistic on other data."""
        if self.statistic.in_python:
            return self.engine.precision()(self.flat_statistic)(arguments)
        evaluate = with_its_counts(self.statistic, self.data, self.engine)
        value = self.engine.fetch(self.engine.call(evaluate, arguments))
        return self.layout.flatten(value, np.float64)

    def try_on(self, arguments: Sample) -> None:
        """Raise whatever the statistic would on data of this shape."""
        if self.statistic.in_python:
            self.value_on(arguments)
        else:
            self.engine.trace(self.flat_statistic, arguments)

    @functools.cached_property
    def row_use(self) -> RowUse | None:
        """Of a plain function that is known to treat all its rows alike."""
        if self.statistic.has_weights:
            return None
        with self.engine.precision():
            return self.statistic.row_use(self.on_device.arguments)

    @functools.cached_property
    def has_linear_jackknife(self) -> bool:
        with self.engine.precision():
            return self.statistic.has_linear_jackknife(self.on_device.arguments)

    @functools.cached_property
    def captured(self) -> list[Array]:
        """The arrays that a traced statistic captures, or has as args."""
        graph, constants, _ = self.engine.trace(self.statistic.evaluate, self.on_device.arguments)
        return [*constants, *graph.inner_constants()]

    def in_float64(self) -> "Problem":
        """Return the same problem at the precision that small differences need, if it allows."""
        if self.engine.traced or self.data.dtype == np.float64:
            return self
        return inspect(self.call, self.data, self.seed, True, self.replicates)

    def on_host(self) -> "Problem":
        """Return the problem of the real function, where NumPy code is traced."""
        if self.data.to_host is None:
            return self
        call = replace(self.call, statistic=on_host(self.call.read_statistic()))
        real = inspect(call, self.data, self.seed)
        self.require_same(real.estimate, np.maximum(np.abs(self.estimate), 1))
        return real

    def part(self, sample: Sample, plan: Plan, **options: Any) -> PlannedSample:
        return PlannedSample(sample, plan, self.engine.placement, **options)

    def keys(self, sample: int) -> Callable[[Array], jax.Array]:
        assert self.seed is not None
        return keys_for(self.seed, sample)

    def value_now(self) -> Array | None:
        """Return the statistic's present value on the data, or None if it is random."""
        now = self.value_on(self.data.arguments)
        if not self.statistic.in_python:
            return now
        again = self.value_on(self.data.arguments)
        return now if np.array_equal(now, again, equal_nan=True) else None

    def require_same(self, estimate: Array, spread: Array) -> None:
        """Refuse later work on a result if the statistic now gives another ``estimate``."""
        require_unchanged(self.estimate, estimate, spread, self.epsilon)

    def require_memory(self, count: int, remedy: str) -> None:
        require_memory(count, self.layout.size, remedy)

    def require_weights(self, method: str, derivatives: bool) -> None:
        statistic, arguments = self.statistic, self.on_device.arguments
        if not (statistic.has_weights or self.row_use):
            with self.engine.precision():
                raise statistic.lacks_weights(statistic.best_form(arguments)[1])
        if derivatives and self.statistic.in_python:
            raise TypeError(
                f"{method} differentiates the statistic, so it must be written with jax.numpy. "
                "For plain Python code, use jrs.positive_jackknife."
            )


def inspect(
    call: Call,
    data: Data,
    seed: Array | None = None,
    widen: bool = False,
    replicates: int = 0,
    pooled: bool = False,
) -> Problem:
    """Evaluate the statistic once, on the data that `Call.read` gave.

    ``widen`` moves concrete float32 data to float64. A method whose plans can be padded says how
    many ``replicates`` it will run, and whether the samples are ``pooled``.
    """
    if widen and not is_tracing() and (wide := data.in_float64()) is not data:
        # If this fails, the statistic works in float32 alone, or will raise again below.
        with contextlib.suppress(Exception):
            return inspect(call, wide, seed, False, replicates, pooled)
    unbound = call.read_statistic()
    if data.to_host and (numpy_code := as_numpy_code(unbound)):
        # The trace was tried on one sample. Another group may need the real function.
        traced = attempt(lambda: _inspect(call, numpy_code, data, seed, replicates, pooled)).value
        if traced and not traced.statistic.in_python and np.isfinite(traced.estimate).all():
            return traced
    return _inspect(call, unbound, data.for_host(), seed, replicates, pooled)


def _inspect(
    call: Call, unbound: Statistic, data: Data, seed: Array | None, replicates: int, pooled: bool
) -> Problem:
    engine = engine_for(data.dtype, call.batch_size, call.progress, call.devices)
    if unbound.takes_key:  # Its draws may follow the number of rows, so it is never padded.
        unbound, replicates = _with_key_of_estimate(unbound, seed, engine), 0
    statistic = call.bound(unbound, engine, data.paired)
    statistic.check(data.arguments)

    def hosted() -> Statistic:
        return on_host(unbound).bind(call.args, data.paired)

    padding = value = identity = None
    if not (engine.traced or data.why_in_python):
        with engine.precision():
            engine = replace(engine, eager=not statistic.jumps_on_rounding(data.arguments))
            padding = Padding.choose(statistic, data, replicates, pooled) if replicates else None
        value = padding and padding.estimate(engine)
    on_device = data
    if value is None:
        padding, on_device = None, replace(data, arguments=engine.put(data.arguments))
        if not data.why_in_python:
            identity = engine.precision()(identity_on)(statistic, on_device)
        value, needs_python = evaluate_anywhere(
            engine,
            statistic.name,
            None if statistic.in_python else with_its_counts(statistic, data, engine),
            on_device.arguments,
            lambda: with_its_counts(hosted(), data, engine)(data.arguments),
            ", or wrap it in jrs.on_host to accept this",
            identity,
            data.why_in_python,
        )
        if needs_python:
            call, statistic = replace(call, statistic=on_host(unbound)), hosted()
            engine = replace(engine, eager=True)

    layout = layout_of(value, statistic, data.columns)
    estimate = layout.flatten(value, on_device.dtype if engine.traced else np.float64)
    types = [on_device.dtype, *(leaf.dtype for leaf in jax.tree.leaves(value))]
    return Problem(
        call=call,
        statistic=statistic.starting_from(value),
        data=data,
        on_device=on_device,
        engine=engine,
        layout=layout,
        estimate=jnp.asarray(estimate) if engine.traced else estimate,
        seed=seed,
        epsilon=max(float(jnp.finfo(x).eps) for x in types if jnp.issubdtype(x, jnp.floating)),
        padding=padding,
        replicates=replicates,
    )


def _with_key_of_estimate(statistic: Statistic, seed: Array | None, engine: Engine) -> Statistic:
    if seed is None:
        raise TypeError(
            f"{statistic.name} takes a key, but this call has none to make it from. Pass key=0 if "
            f"the method has that option, or else fix the draws: {FIX_THE_KEY}."
        )
    return statistic.with_key(engine.fetch(key_of_estimate(seed)))


@np.errstate(invalid="ignore")
def require_unchanged(then: Array, now: Array, spread: Array, epsilon: float) -> None:
    """Refuse later work on a result if the statistic no longer gives the same value."""
    if is_traced(then, now):
        return
    size, spread = np.abs(now), np.nan_to_num(np.abs(spread))
    # Far from zero, half a value's digits can hide many standard errors.
    rounding = np.minimum(epsilon**0.5 * (size + spread), epsilon**0.75 * size + spread)
    if (np.abs(now - then) > rounding).any():
        raise ValueError(
            "The statistic has changed since this result, perhaps with a loop's variable. Make "
            "the call again, or fix the variable in it: lambda x, k=k: ..."
        )


def keys_for(seed: Array, sample: int) -> Callable[[Array], jax.Array]:
    """Return the map from a replicate's number to its key for one sample."""
    return lambda number: bits.replicate_key(seed, number, sample)


def layout_of(value: PyTree, statistic: Statistic, columns: Sequence[tuple[str, ...]]) -> Layout:
    names = [column for argument in columns for column in argument]
    if len(names) > _MOST_COLUMNS_IN_TITLE:
        names[_MOST_COLUMNS_IN_TITLE:] = ["..."]
    return replace(
        Layout.of(value),
        title=f"{statistic.name}({', '.join(names)})" if names else statistic.name,
        names=statistic.component_names(columns),
        grid=statistic.grid,
    )
