"""P-values from any interval, by a search for the level at which it leaves out the null value."""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, PyTree, divide, is_traced, namespace
from jaxresample._bootstrap.intervals.base import (
    BootstrapDistribution,
    Method,
    Request,
)
from jaxresample._data.frames import label_text
from jaxresample._data.static import hiding_static
from jaxresample._results.distribution import Distribution
from jaxresample._results.intervals import Tails
from jaxresample._results.layout import Layout

_HALVINGS = 56
_ROUGH_HALVINGS = 40  # They leave less than one rank between the ends.
_TIE_SPREAD = 1e-10


def read_null(null: PyTree, layout: Layout) -> Array:
    """Return one value for each component, from a number or values shaped like the statistic."""
    try:
        if (layout.names or layout.indexes) and hasattr(null, "keys"):
            leaves = _by_name(null, layout)
        elif np.isscalar(null) or getattr(null, "shape", None) == ():
            leaves = [_real(null)] * len(layout.shapes)
        else:
            leaves = list(map(_real, layout.structure.flatten_up_to(hiding_static(null))))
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


def _by_name(null: PyTree, layout: Layout) -> list[Array]:
    one = jax.tree_util.treedef_is_leaf(layout.structure)
    given = [null] if one else layout.structure.flatten_up_to(null)

    def in_order(leaf: PyTree, names: tuple[str, ...], shape: tuple[int, ...]) -> Array:
        if not (names and hasattr(leaf, "keys")):
            return _real(leaf)
        values = {label_text(label): value for label, value in leaf.items()}
        return _real([values[name] for name in names]).reshape(shape)

    return list(map(in_order, given, layout.indexes or [layout.names], layout.shapes))


def pvalues(
    method: Method, boot: BootstrapDistribution, request: Request, null: Array, tails: Tails
) -> Array:
    """Return each component's p-value. ``tails`` says which ends can leave out ``null``."""
    bound = method.bound(boot, request)
    tails.ends(bound)  # A p-value shares the doubts of the 95% interval.
    middle = bound(0.5)
    xp = namespace(middle, null)
    if xp is not np and namespace(middle) is np:
        raise TypeError(
            "null comes from inside jit, grad or vmap, but the result was made outside. Pass the "
            "result to that function as an argument, or call bootstrap inside it."
        )
    null = xp.broadcast_to(null, middle.shape)
    resolution = 1 / (boot.n_resamples + 1) if method.ranks else np.finfo(boot.estimate.dtype).eps
    least = xp.full_like(middle, float(resolution))
    slack = _rounding_of_bounds(boot) if method.ranks else 0
    tied = _share_near(boot, null, slack) if method.moves_levels else 0

    def tail_at(clearance: Callable[[Array], Array]) -> Array:
        past = _first_positive(boot, lambda tail: clearance(tail) - slack, least)
        if not (is_traced(tied) or np.any(tied)):
            return past
        # A method that moves levels would shrink the share of the ties, which must count in full.
        before = _first_positive(boot, lambda tail: clearance(tail) + slack, least) - least
        return xp.where(tied > 0, xp.clip(before + tied, past, 1), past)

    clearances = [lambda tail: bound(tail) - null, lambda tail: null - bound(1 - tail)]
    found = [tail_at(each) for each, end in zip(clearances, tails, strict=True) if end is not None]
    pvalue = found[0] if len(found) == 1 else xp.minimum(2 * xp.minimum(*found), 1)
    return xp.where(xp.isnan(middle), np.nan, pvalue)


@np.errstate(invalid="ignore")
def _rounding_of_bounds(boot: BootstrapDistribution) -> Array:
    """Return how far rounding can put a bound from a null value that it equals."""
    # The middle half ignores wild replicates, but in sparse data it has no width.
    assert boot.first_few is not None
    middle = Distribution.of(boot.first_few).interquartile_range
    xp = namespace(middle)
    spread = xp.nan_to_num(xp.where(middle > 0, middle, boot.se), posinf=0)
    slack = max(_TIE_SPREAD, 64 * boot.epsilon) * boot.scale * spread
    return slack + 2 * boot.epsilon * xp.abs(boot.estimate)


@np.errstate(invalid="ignore")
def _share_near(boot: BootstrapDistribution, null: Array, slack: Array | float) -> Array:
    """Return the share of the replicates that lie within ``slack`` of ``null``."""
    _, ties = boot.ranked.counts_around(null, namespace(null).broadcast_to(slack, null.shape))
    return divide(ties, boot.moments.count, otherwise=0)


@np.errstate(invalid="ignore")
def _first_positive(
    boot: BootstrapDistribution, rising: Callable[[Array], Array], least: Array
) -> Array:
    """Return the smallest tail from ``least`` at which ``rising`` is positive, or else 1."""
    xp = namespace(least)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = xp.sqrt(low * high)
        positive = rising(middle) > 0
        return xp.where(positive, low, middle), xp.where(positive, middle, high)

    bracket = least, xp.ones_like(least)
    if xp is np:
        with boot.searching():
            for step in range(_ROUGH_HALVINGS):
                bracket = halve(step, bracket)
        for end in bracket:  # Read outside the search, these are made exact.
            rising(end)
        for step in range(_ROUGH_HALVINGS, _HALVINGS):
            bracket = halve(step, bracket)
    else:
        bracket = lax.stop_gradient(lax.fori_loop(0, _HALVINGS, halve, bracket))
    tail = xp.where(rising(least) > 0, least, bracket[1])
    return _with_derivative(rising, tail, least) if is_traced(tail) else tail


def _with_derivative(rising: Callable[[Array], Array], tail: Array, least: Array) -> Array:
    """Give the root that a search found its derivative, by a Newton step of length zero."""
    xp = namespace(tail)
    inside = (least < tail) & (tail < 1)
    value, slope = jax.jvp(rising, (xp.where(inside, tail, 0.5),), (xp.ones_like(tail),))
    inside &= xp.isfinite(value) & xp.isfinite(slope)
    value, slope = xp.where(inside, value, 0), lax.stop_gradient(xp.where(inside, slope, 0))
    return tail - divide(value - lax.stop_gradient(value), slope, otherwise=0)


def _real(value: object) -> Array:
    array = namespace(value).asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{array.dtype} is not a type of real number.")
    return array * 1.0
