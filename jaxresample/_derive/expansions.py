"""The steps that keep a row's value a polynomial, and those that sum one over the rows."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array
from jaxresample._derive.polynomials import Polynomial, TooManyTerms
from jaxresample._derive.rules import ELEMENTWISE, LAYOUTS
from jaxresample._derive.singular import decomposed
from jaxresample._derive.sizes import moves
from jaxresample._derive.steps import Step, Underivable, Value
from jaxresample._derive.tags import has_rows, names_of, row_axes

if TYPE_CHECKING:
    from jaxresample._derive.sums import SumsRunner

NO_SUM = "is not a function of sums over the rows"

_HIGHEST_POWER = 8
_MOST_BINS = 2**10


def expand(runner: "SumsRunner", step: Step) -> list[Any]:
    if step.kind == "svd":
        return decomposed(runner, step)
    if step.kind in ("plain", "reduce"):
        if step.name in LAYOUTS:
            return rearranged(runner, step)
        if step.name in ELEMENTWISE:
            return [_elementwise(runner, step)]
        if step.name in ("reduce_sum", "dot_general"):
            return [_contracted(runner, step)]
        if step.kind == "reduce" and step.name in _OF_FIXED_ROWS:
            return [_OF_FIXED_ROWS[step.name](runner, step)]
    raise Underivable(NO_SUM, step)


def rearranged(runner: "SumsRunner", step: Step) -> list[Polynomial]:
    """Move the elements' numbers with NumPy, and then take those elements."""
    parts, _, _ = _operands(runner, step)
    for result in step.outputs:
        runner.sample_of(result, step)
    offsets = np.cumsum([0, *(part.size for part in parts)])
    places = [part.places() + offset for part, offset in zip(parts, offsets, strict=False)]
    params, shapes, first = step.params, list(map(_row_shape, step.outputs)), places[0]
    if step.name == "broadcast_in_dim":
        new = [at for at in range(len(shapes[0])) if at not in params["broadcast_dimensions"]]
        moved = [np.broadcast_to(np.expand_dims(first, new), shapes[0])]
    elif step.name == "slice":
        strides = params["strides"] or [1] * first.ndim
        moved = [
            first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
        ]
    elif step.name in ("split", "unstack"):
        ends = np.cumsum(params.get("sizes", [1] * len(shapes)))[:-1]
        moved = np.split(first, ends, params["axis"])
    else:
        moves: dict[str, Callable[[], np.ndarray]] = {
            "concatenate": lambda: np.concatenate(places, params["dimension"]),
            "stack": lambda: np.stack(places, params["axis"]),
            "transpose": lambda: first.transpose(params["permutation"]),
            "rev": lambda: np.flip(first, params["dimensions"]),
        }
        moved = [moves.get(step.name, lambda: first)()]
    whole = Polynomial.joined(parts, (offsets[-1],), offsets[:-1].tolist())
    return [whole.taken(each.reshape(shape)) for each, shape in zip(moved, shapes, strict=True)]


def _row_shape(value: Value) -> tuple[int, ...]:
    return tuple(1 if axis in row_axes(value) else size for axis, size in enumerate(value.shape))


def _operands(runner: "SumsRunner", step: Step) -> tuple[list[Polynomial], int, Any]:
    """Each operand as a polynomial, their sample, and the name of the axis of rows."""
    names, _ = names_of(step)
    with_rows = [(x, own) for x, own in zip(step.inputs, names, strict=True) if has_rows(x)]
    samples = {(runner.sample_of(x, step), own[row_axes(x)[0]]) for x, own in with_rows}
    if len(samples) != 1:
        raise Underivable("works on pairs of rows", step)
    ((sample, name),) = samples
    if name is None:
        raise Underivable("pools samples or columns", step)
    axes = [own.index(name) if name in own else None for own in names]
    return (
        [runner.polynomial(x, axis, step) for x, axis in zip(step.inputs, axes, strict=True)],
        sample,
        name,
    )


def _elementwise(runner: "SumsRunner", step: Step) -> Polynomial:
    name, (result,) = step.name, step.outputs
    sample, axis = runner.sample_of(result, step), row_axes(result)[0]
    if result.dtype != runner.dtype:
        raise Underivable(NO_SUM, step)

    def operand(at: int) -> Polynomial:
        return runner.polynomial(step.inputs[at], axis, step)

    def times(first: Polynomial, second: Polynomial) -> Polynomial:
        return first.times(second, runner.features[sample])

    def fixed(change: Callable[[Array], Array], key: str) -> Polynomial:
        """A function of the last or only operand that picks, which must not vary by replicate."""
        value = step.inputs[0 if name == "select_n" else -1]
        if runner.varies(value):
            raise Underivable(NO_SUM, step)
        changed = change(runner.read(value))
        return runner.atoms((key, runner.name_of(value)), changed, axis, sample, chooses=True)

    exponent = {"square": 2, "integer_pow": step.params.get("y")}.get(name)
    if name == "pow" and not (
        step.inputs[1].shape or step.inputs[1].constant is None or moves(step.inputs[1])
    ):
        exponent = float(step.inputs[1].constant)
    if exponent in range(1, _HIGHEST_POWER + 1):
        found = functools.reduce(times, [operand(0)] * int(exponent or 0))
    elif name in ("add", "add_any", "sub"):
        found = operand(0).plus(operand(1).scaled(-1) if name == "sub" else operand(1))
    elif name == "mul":
        found = times(operand(0), operand(1))
    elif name == "div" and has_rows(step.inputs[1]):
        found = times(operand(0), fixed(jnp.reciprocal, "reciprocal"))
    elif name == "div":
        divisor = operand(1)
        found = times(operand(0), replace(divisor, coefficients=1 / divisor.coefficients))
    elif name == "select_n" and step.inputs[0].dtype == bool:
        if has_rows(step.inputs[0]):
            masks = fixed(jnp.logical_not, "off"), fixed(jnp.asarray, "on")
            found = times(masks[0], operand(1)).plus(times(masks[1], operand(2)))
        else:
            chosen, shape = runner.without_rows(step.inputs[0], axis), _row_shape(result)
            off, on = (operand(at).broadcast(shape) for at in (1, 2))
            found = off.only_where(jnp.logical_not(chosen)).plus(on.only_where(chosen))
    elif name in ("convert_element_type", "copy", "neg") or (
        name == "stop_gradient" and not runner.traced
    ):
        found = operand(0).scaled(-1) if name == "neg" else operand(0)
    else:
        raise Underivable(NO_SUM, step)
    return found.broadcast(_row_shape(result))


def _contracted(runner: "SumsRunner", step: Step) -> Any:
    """Lay the operands along all the step's axes, multiply them, and sum."""
    parts, sample, rows = _operands(runner, step)
    (result,), (operands, (kept,)) = step.outputs, names_of(step)
    names = list(dict.fromkeys([*kept, *(name for each in operands for name in each)]))
    aligned = []
    for part, own in zip(parts, operands, strict=True):
        places = part.places().transpose(np.argsort([names.index(name) for name in own]))
        aligned.append(
            part.taken(np.expand_dims(places, [at for at, x in enumerate(names) if x not in own]))
        )
    product = functools.reduce(lambda a, b: a.times(b, runner.features[sample]), aligned)
    total = replace(product.summed(range(len(kept), len(names))), shape=_row_shape(result))
    if rows in kept:
        if step.kind != "plain" or result.dtype != runner.dtype:
            raise Underivable(NO_SUM, step)
        return total
    return runner.stretched(
        step, runner.typed(runner.total(total, sample, result.dtype.kind in "iu"), result)
    )


def _any_or_all(runner: "SumsRunner", step: Step) -> Array:
    """Count the rows that would decide it."""
    (value,), negated = step.inputs, step.name == "reduce_and"
    if runner.varies(value) or value.dtype != bool:
        raise Underivable(NO_SUM, step)
    sample, (axis,) = runner.sample_of(value, step), row_axes(value)
    others = tuple(at for at in step.params["axes"] if at != axis)
    deciding = (runner.read(value) ^ negated).any(axis=others, keepdims=True)
    counts = runner.atoms((step.name, others, runner.name_of(value)), deciding, axis, sample)
    return (runner.total(counts, sample) > 0).reshape(step.outputs[0].shape) ^ negated


def _binned(runner: "SumsRunner", step: Step) -> Array:
    """Rows added into bins, as by ``segment_sum`` or ``histogram``, get a mask for each."""
    (start, index, updates), numbers = step.inputs, step.params["dimension_numbers"]
    rank = index.shape[-1]
    bins, leading = start.shape[:rank], tuple(range(rank))
    is_simple = (numbers.scatter_dims_to_operand_dims, numbers.inserted_window_dims) == (
        leading,
    ) * 2
    is_simple &= len(index.shape) == 2 and updates.shape == (index.shape[0], *start.shape[rank:])
    if (
        not is_simple
        or 0 in numbers.update_window_dims
        or runner.varies(index)
        or has_rows(start)
        or not has_rows(index)
    ):
        raise Underivable(NO_SUM, step)
    if math.prod(start.shape) > _MOST_BINS:
        raise TooManyTerms
    sample, places = runner.sample_of(index, step), runner.read(index)
    if step.params["mode"] == lax.GatherScatterMode.CLIP:
        places = jnp.clip(places, 0, np.array(bins)[None] - 1)
    masks = (places[:, None] == np.array(list(np.ndindex(bins)))[None]).all(axis=2)
    masks = masks.reshape(*masks.shape, *[1] * (len(updates.shape) - 1))
    key = ("bins", bins, step.params["mode"], runner.name_of(index))
    if has_rows(updates) and not runner.varies(updates):
        values = jnp.where(masks, runner.read(updates)[:, None], 0)
        binned = runner.atoms((key, runner.name_of(updates)), values, 0, sample)
    else:
        each = runner.polynomial(updates, 0, step)
        each = replace(each, shape=(1, *each.shape))
        binned = runner.atoms((key, masks.ndim), masks, 0, sample, chooses=True).times(
            each, runner.features[sample]
        )
    total = runner.total(binned, sample, start.dtype.kind in "iu").reshape(start.shape)
    return runner.typed(runner.read(start) + total, step.outputs[0])


_OF_FIXED_ROWS = {"reduce_or": _any_or_all, "reduce_and": _any_or_all, "scatter-add": _binned}
