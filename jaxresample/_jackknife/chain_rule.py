"""The influence values and the bias of a function of a statistic, from those of the statistic."""

from collections.abc import Callable

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, all_finite, is_traced, matmul, take
from jaxresample._core.fallback import why_untraceable
from jaxresample._data.options import engine_for
from jaxresample._jackknife.derivatives import deferred, influence_of, per_unit, second_derivative
from jaxresample._jackknife.reweighting import ArrayFunction, Reweighting, Snapshot
from jaxresample._results import checks, mapping
from jaxresample._results.doubts import check, warn_if
from jaxresample._results.layout import Layout


def apply(
    f: Callable[[PyTree], PyTree],
    layout: Layout,
    estimate: Array,
    influence: Array,
    sizes: tuple[int, ...],
    bias: Callable[[], Array],
) -> tuple[Layout, Array, Array, Callable[[], Array]]:
    """Return the layout, the estimate, the influence values and the deferred bias of ``f``."""
    mapped, value, _, epsilon = mapping.apply(f, layout, estimate, [])
    engine, units = engine_for(np.dtype(float), progress=False), sum(sizes)
    named = (
        None if is_traced(estimate) else mapping.with_names(engine, f, layout, np.array(estimate))
    )
    with engine.precision():  # A result that left a float32 trace is mapped in float64.
        estimate, slopes = engine.put((estimate.astype(value.dtype), per_unit(influence, sizes)))

    def flat(vector: jax.Array) -> Array:
        return mapped.flatten(f((named or layout.unflatten)(vector)), value.dtype)

    def vector_of(size: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size,), value.dtype)

    try:
        outer = Snapshot.of(engine, lambda _: flat, None, vector_of(layout.size))
    except (TypeError, AttributeError, IndexError) as error:
        raise TypeError(
            "The infinitesimal jackknife's map differentiates its function, and JAX cannot trace "
            f"this one ({why_untraceable(error)}). Write it with jax.numpy, or use jrs.jackknife."
        ) from error

    def on_tangent(inputs: tuple[Snapshot, Array, Array]) -> ArrayFunction:
        outer, estimate, slopes = inputs
        return lambda weights: outer(estimate + matmul(weights - 1, slopes))

    composed = Snapshot.of(engine, on_tangent, (outer, estimate, slopes), vector_of(units))
    found = influence_of(Reweighting(mapped.title, engine, composed, sizes, value, epsilon))
    _warn_of_doubts(mapped, value, influence, found)

    def curvatures(outer: Snapshot, estimate: Array, slopes: Array, bias: Array) -> ArrayFunction:
        # Only the total of the statistic's own curvatures matters, so each unit has an equal share.
        share = bias.astype(estimate.dtype) / units
        return lambda unit: second_derivative(
            lambda step: outer(estimate + step * take(slopes, unit) + step**2 * share),
            estimate.dtype,
        )

    def mapped_bias() -> Array:
        job = engine.prepare(curvatures, outer, estimate, slopes, bias())
        return job.run(range(units), fixed_count=True).sum(axis=0) / 2 + 0 * found[0]

    return mapped, value, found, deferred(engine, mapped_bias)


@check
def _warn_of_doubts(layout: Layout, estimate: Array, before: Array, after: Array) -> None:
    checks.warn_of_failures(layout, estimate, 0, 1)
    warn_if(
        all_finite(estimate) & before.any() & ~(after.any() & all_finite(after)),
        "The influence values of {name} are all zero, or not all finite: it is flat or has no "
        "slope at the estimate, so its se means nothing. Use jrs.bootstrap.",
        name=layout.title,
    )
