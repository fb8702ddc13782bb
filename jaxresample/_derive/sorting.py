"""What each step does to sorted rows."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._derive.ordered import HIGHEST_DEGREE, Ordered
from jaxresample._derive.rules import ELEMENTWISE, REDUCTIONS
from jaxresample._derive.running import Runner
from jaxresample._derive.steps import Step, Underivable, Value
from jaxresample._derive.tags import OTHER, keeps_polynomials, sorted_axis

_NO_POLYNOMIAL = "is no polynomial in the places of the sorted rows"


def apply(runner: Runner, step: Step, operands: list[Any]) -> Any:
    ordered = next(each for each in operands if isinstance(each, Ordered))
    axis, (result,) = ordered.axis, step.outputs
    if step.name in ELEMENTWISE or step.name == "dot_general":
        terms = [_terms(runner, value, ordered) for value in step.inputs]
        combined = replace(ordered, terms=_combined(runner, step, terms))
        return runner.typed(combined.total(), result) if step.name == "dot_general" else combined
    if step.name == "reduce_sum":
        others = tuple(at - (at > axis) for at in step.params["axes"] if at != axis)
        return runner.typed(ordered.total().sum(axis=others), result)
    if step.name == "slice":
        return _slice(runner, step, ordered)
    if step.name in ("gather", "dynamic_slice"):
        return _pick(runner, step, ordered, *operands[1:])
    if step.name in ("transpose", "squeeze"):
        *terms, weights = (runner.bind(step, [x])[0] for x in (*ordered.terms, ordered.weights))
        return replace(ordered, terms=terms, weights=weights, axis=sorted_axis(result) or 0)
    if len(ordered.terms) == 1:
        if step.name in REDUCTIONS - {"reduce_prod"}:
            return runner.bind(step, [masked(step, ordered.terms[0], ordered.runs()[1] != 0)])[0]
        if step.name == "rev" and tuple(step.params["dimensions"]) == (axis,):
            return ordered.reversed()
        if step.name == "cumsum" and step.params["axis"] == axis and not step.params["reverse"]:
            return ordered.accumulated()
    raise Underivable("has no rule for sorted rows", step)


def masked(step: Step, values: Array, present: Array) -> Array:
    """Give absent rows the value that a maximum, a minimum, an any or an all ignores."""
    lowest = step.name in ("reduce_max", "reduce_or")
    if values.dtype == bool:
        return jnp.where(present, values, not lowest)
    limits = np.iinfo(values.dtype) if values.dtype.kind in "iu" else None
    ends = (limits.min, limits.max) if limits else (-np.inf, np.inf)
    return jnp.where(present, values, np.array(ends[not lowest], values.dtype))


def _terms(runner: Runner, value: Value, like: Ordered) -> list[Array]:
    """Any operand that meets sorted rows, as a polynomial in their places."""
    if sorted_axis(value) is not None:
        return list(runner.read(value).terms)
    if not value.shape:
        return [runner.read(value)]
    if value.axes[like.axis] != OTHER:
        return [lax.slice_in_dim(jnp.asarray(runner.read(value)), 0, 1, axis=like.axis)]
    step = value.source
    assert step is not None
    if step.name == "iota":
        return [jnp.asarray(each, runner.dtype) for each in (-like.start, 1)]
    if step.name == "broadcast_in_dim":
        return [jnp.squeeze(x) for x in _terms(runner, step.inputs[0], replace(like, axis=0))]
    return _combined(runner, step, [_terms(runner, each, like) for each in step.inputs])


def _combined(runner: Runner, step: Step, operands: list[list[Array]]) -> list[Array]:
    name, varying = step.name, [len(terms) > 1 for terms in operands]
    if not any(varying) and name != "dot_general":
        return runner.bind(step, jnp.broadcast_arrays(*(terms[0] for terms in operands)))
    if name != "dot_general" and not keeps_polynomials(step, varying):
        raise Underivable(_NO_POLYNOMIAL, step)
    first, *others = ([jnp.asarray(x, runner.dtype) for x in terms] for terms in operands)
    if name in ("add", "sub"):
        sign = 1 if name == "add" else -1
        pairs: Any = itertools.zip_longest(first, *others, fillvalue=0)
        return [left + sign * right for left, right in pairs]
    if name in ("neg", "div"):
        return [term / (others[0][0] if others else -1) for term in first]
    copies = 2 if name == "square" else step.params.get("y", 1)
    product = functools.reduce(_product, [first] * copies + others)
    if len(product) > HIGHEST_DEGREE + 1:
        raise Underivable(_NO_POLYNOMIAL, step)
    return product


def _product(left: list[Array], right: list[Array]) -> list[Array]:
    terms: list[Array] = [0] * (len(left) + len(right) - 1)
    for (i, first), (j, second) in itertools.product(enumerate(left), enumerate(right)):
        terms[i + j] += first * second
    return terms


def _slice(runner: Runner, step: Step, ordered: Ordered) -> Any:
    axis, params = ordered.axis, step.params
    cuts = list(map(slice, params["start_indices"], params["limit_indices"]))
    columns = (*cuts[:axis], slice(None), *cuts[axis + 1 :])
    *terms, weights = (x[columns] for x in jnp.broadcast_arrays(*ordered.terms, ordered.weights))
    ordered = replace(ordered, terms=terms, weights=weights)
    start, stop = runner.sizes.window(step, runner.totals)
    if sorted_axis(step.outputs[0]) is None:
        picked = ordered.at(jnp.full(1, start, runner.dtype), runner.whole)
        return runner.typed(picked, step.outputs[0])
    if step.inputs[0].axes[axis] == step.outputs[0].axes[axis]:
        return ordered
    return replace(ordered, start=ordered.start + start, stop=ordered.start + stop)


def _pick(runner: Runner, step: Step, ordered: Ordered, *indices: Array) -> Array:
    """Find the wanted places for every column, and let the step index those instead."""
    axis, sizes = ordered.axis, list(step.params["slice_sizes"])
    if step.name == "dynamic_slice":
        picked = ordered.at(jnp.full(1, indices[axis], runner.dtype), runner.whole)
        return runner.typed(lax.dynamic_slice(picked, indices, sizes), step.outputs[0])
    numbers, (table,) = step.params["dimension_numbers"], indices
    if axis not in numbers.start_index_map or sizes[axis] != 1 or table.dtype.kind == "f":
        raise Underivable("has no rule for sorted rows", step)
    column = numbers.start_index_map.index(axis)
    places = jnp.asarray(table)[..., column]
    picked = ordered.at(places.reshape(-1).astype(runner.dtype), runner.whole)
    own = jnp.arange(places.size, dtype=places.dtype).reshape(places.shape)
    if step.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        own = jnp.where((places >= 0) & (places < ordered.stop - ordered.start), own, places.size)
    options = {name: step.params[name] for name in ("mode", "fill_value")}
    found = lax.gather(
        picked, jnp.asarray(table).at[..., column].set(own), numbers, sizes, **options
    )
    return runner.typed(found, step.outputs[0])
