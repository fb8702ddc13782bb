"""P-values from any interval, by a search for the level at which it leaves out the null value."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree, divide, is_traced, namespace
from jaxresample._inputs.labelled import label_text
from jaxresample._results.intervals import Tails
from jaxresample._results.layout import Layout

_HALVINGS = 56


def read_null(null: Tree, layout: Layout) -> Array:
    """One value for each component, from a number or from values shaped like the statistic."""
    try:
        if (layout.names or layout.indexes) and hasattr(null, "keys"):
            leaves = _by_name(null, layout)
        elif np.isscalar(null) or getattr(null, "shape", None) == ():
            leaves = [_real(null)] * len(layout.shapes)
        else:
            leaves = list(map(_real, layout.structure.flatten_up_to(null)))
        pairs = list(zip(leaves, layout.shapes, strict=True))
        if any(leaf.shape not in ((), shape) for leaf, shape in pairs):
            raise ValueError("The shapes differ.")
    except (KeyError, TypeError, ValueError) as error:
        shapes = layout.structure.unflatten(layout.shapes)
        raise ValueError(
            "null must be one number, or numbers with the structure of the estimate, whose shape "
            f"is {shapes}. A Series or dict needs every component's name."
        ) from error
    xp = namespace(leaves)
    flat = xp.concatenate([xp.broadcast_to(leaf, shape).reshape(-1) for leaf, shape in pairs])
    if not is_traced(flat) and np.isnan(flat).any():
        raise ValueError("null holds a NaN. Pass the value that each component is tested against.")
    return flat


def _by_name(null: Any, layout: Layout) -> list[Array]:
    one = jax.tree_util.treedef_is_leaf(layout.structure)
    given = [null] if one else layout.structure.flatten_up_to(null)

    def in_order(leaf: Any, names: tuple[str, ...], shape: tuple[int, ...]) -> Array:
        if not (names and hasattr(leaf, "keys")):
            return _real(leaf)
        values = {label_text(label): value for label, value in leaf.items()}
        return _real([values[name] for name in names]).reshape(shape)

    return list(map(in_order, given, layout.indexes or [layout.names], layout.shapes))


def pvalues(bound: Callable[[Any], Array], null: Array, tails: Tails, least: float) -> Array:
    """``tails`` says which ends can leave out ``null``. No tail is found below ``least``."""
    middle = bound(0.5)
    xp = namespace(middle, null)
    if xp is not np and namespace(middle) is np:
        raise TypeError(
            "A traced null needs a traced result. Pass the result to the transformed function as "
            "an argument, or call bootstrap inside it."
        )
    null = xp.broadcast_to(null, middle.shape)
    clearances = [lambda tail: bound(tail) - null, lambda tail: null - bound(1 - tail)]
    found = [
        _first_positive(clearance, xp.full_like(middle, least))
        for clearance, end in zip(clearances, tails, strict=True)
        if end is not None
    ]
    pvalue = found[0] if len(found) == 1 else xp.minimum(2 * xp.minimum(*found), 1)
    return xp.where(xp.isnan(middle), np.nan, pvalue)


@np.errstate(invalid="ignore")
def _first_positive(rising: Callable[[Array], Array], least: Array) -> Array:
    """The smallest tail from ``least`` at which a function is positive; 1 if it never is."""
    xp = namespace(least)

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = xp.sqrt(low * high)
        positive = rising(middle) > 0
        return xp.where(positive, low, middle), xp.where(positive, middle, high)

    bracket = least, xp.ones_like(least)
    if xp is np:
        for step in range(_HALVINGS):
            bracket = halve(step, bracket)
    else:
        bracket = lax.stop_gradient(lax.fori_loop(0, _HALVINGS, halve, bracket))
    tail = xp.where(rising(least) > 0, least, bracket[1])
    return _with_derivative(rising, tail, least) if is_traced(tail) else tail


def _with_derivative(rising: Callable[[Array], Array], tail: Array, least: Array) -> Array:
    """A search has no derivative, but its root has: that of a Newton step of length zero."""
    xp = namespace(tail)
    inside = (least < tail) & (tail < 1)
    value, slope = jax.jvp(rising, (xp.where(inside, tail, 0.5),), (xp.ones_like(tail),))
    inside &= xp.isfinite(value) & xp.isfinite(slope)
    value, slope = xp.where(inside, value, 0), lax.stop_gradient(xp.where(inside, slope, 0))
    return tail - divide(value - lax.stop_gradient(value), slope, otherwise=0)


def _real(value: Any) -> Array:
    array = namespace(value).asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{array.dtype} is not a type of real number.")
    return array * 1.0
