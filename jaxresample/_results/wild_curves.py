"""Each wild replicate's t as a function of the sample's, and the values that the test keeps.

A replicate is five terms (start, slope, along, speed, across). If the null value lies t standard
errors below the estimate, its own t is

    (start + slope t) / hypot(along + speed t, across).

That meets t or -t only at the roots of a quartic, so the p-value is a step function whose steps
are all known. No search is needed, and none can miss a piece.
"""

import numpy as np

from jaxresample._arrays import Array, namespace, root
from jaxresample._results.pvalues import over_tails

_FARTHEST = 1e8  # In standard errors. A value that is kept this far out counts as no bound.
_AT_ONCE = 2**15


def tolerance_at(t: Array, rounding: Array) -> Array:
    return rounding * (1 + abs(t))


@np.errstate(divide="ignore", invalid="ignore")
def replicates_at(terms: Array, t: Array, rounding: Array) -> Array:
    """Shape (..., replicates, values), from (..., replicates, 5) and values along t's last axis."""
    start, slope, along, speed, across = (terms[..., at : at + 1] for at in range(5))
    top, bottom = start + slope * t, root((along + speed * t) ** 2 + across**2)
    # Discrete data can give a refit with no effect and no error. Rounding must not pick its t.
    empty = abs(top) + bottom <= rounding
    xp = namespace(top)
    return xp.where(empty, 0, top / xp.where(empty, 1, bottom))


def kept_ranges(terms: np.ndarray, rounding: float, alternative: str, least: float) -> np.ndarray:
    """Rows (from, to) of the t at which more than ``least`` replicates are as extreme."""
    chunks = (terms[at : at + _AT_ONCE] for at in range(0, len(terms), _AT_ONCE))
    found = [_steps(chunk, rounding, alternative) for chunk in chunks]
    places, rises = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(places)
    edges = np.concatenate([[-_FARTHEST], places[order], [_FARTHEST]])
    kept = np.cumsum([0, *rises[order]]) > least
    # Steps that coincide come in any order, so what lies between them means nothing.
    real = np.diff(edges) > 1e-9 * (1 + abs(edges[1:]))
    changes = np.flatnonzero(np.diff(kept[real], prepend=False, append=False))
    first, last = changes[::2], changes[1::2] - 1
    ranges = np.column_stack([edges[:-1][real][first], edges[1:][real][last]])
    return np.where(abs(ranges) < _FARTHEST, ranges, np.copysign(np.inf, ranges))


def _steps(terms: np.ndarray, rounding: float, alternative: str) -> tuple[np.ndarray, np.ndarray]:
    """Where replicates start (+1) or cease (-1) to be as extreme as the sample, as t rises."""
    crossings = np.sort(np.clip(_crossings(terms), -_FARTHEST, _FARTHEST), axis=1)
    edges = np.pad(crossings, ((0, 0), (1, 1)), constant_values=(-_FARTHEST, _FARTHEST))
    between = (edges[:, :-1] + edges[:, 1:]) / 2
    values, slack = replicates_at(terms, between, rounding), tolerance_at(between, rounding)
    extreme = over_tails(alternative, lambda size: size(values) >= size(between) - slack)
    rises = np.diff(extreme.astype(np.int8), axis=1, prepend=0)
    return edges[:, :-1][rises != 0], rises[rises != 0]


@np.errstate(divide="ignore", invalid="ignore")
def _crossings(terms: np.ndarray) -> np.ndarray:
    """Four values of t, among them all the real roots. Those to spare do no harm."""
    start, slope, along, speed, across = terms.T
    moves = speed > 0
    lower_powers = [2 * along * speed, along**2 + across**2 - slope**2, -2 * start * slope]
    companion = np.tile(np.eye(4, k=-1), (len(terms), 1, 1))
    companion[:, 0] = -np.column_stack([*lower_powers, -(start**2)]) / speed[:, None] ** 2
    roots = np.zeros((len(terms), 4))
    roots[moves] = np.linalg.eigvals(companion[moves]).real
    straight = np.column_stack([start / (across - slope), -start / (across + slope)])
    roots[~moves, :2] = np.nan_to_num(straight[~moves])
    return roots
