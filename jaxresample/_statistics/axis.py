"""Hands a whole chunk of resamples to a function that takes ``axis``, as SciPy does.

The function's value on one resample is what counts, and an ``axis`` may not mean the same: in
``(x / x.max()).mean(axis)`` the resamples would share one maximum. So it is first tried on
resamples that are far apart, and a few replicates are checked as the run goes on.
"""

import inspect
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxresample._base.arrays import PyTree, Sample, all_finite, row_count, take
from jaxresample._base.errors import muted, warn
from jaxresample._data.encodings import Encoded, decoded, is_integer

_MOST_CELLS = 2**16  # A larger resample is a chunk in itself.
_ORDINARY_TRIALS = 4
_EXTREME_SPANS = [(0, 0), (0, 0.5), (0.5, 1), (1, 1)]  # Of the sorted rows.
_AGREEMENT = 0.75  # As a power of the rounding unit. Sums along an axis may go in another order.


@dataclass(eq=False)
class ByAxis:
    """A function of arrays, and where the resamples lie in what it returns for a chunk."""

    name: str
    function: Callable[..., PyTree]
    args: tuple[object, ...]
    as_arrays: Callable[[PyTree], PyTree]
    structure: PyTreeDef | None = None
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    """Of each leaf of one resample's value."""
    places: list[int] = field(default_factory=list)
    """Each leaf's axis of resamples."""
    tolerance: float = 0
    scale: np.ndarray | float = 0
    """Each component's size, beside which a value near zero is rounded."""
    chunks_done: int = 0
    is_trusted: bool = True

    @classmethod
    def find(
        cls,
        name: str,
        function: Callable[..., PyTree],
        args: tuple[object, ...],
        sample: Sample,
        as_arrays: Callable[[PyTree], PyTree],
    ) -> Self | None:
        """Return one for the function, if it takes ``axis`` and so agrees with single calls."""
        if not (_takes_axis(function) and _can_be_stacked(sample)):
            return None
        found = cls(name, function, args, as_arrays)
        try:
            with muted(), np.errstate(all="ignore"):
                return found if found._learn(sample) else None
        except Exception:
            return None

    def values(self, chunk: Sample) -> np.ndarray | None:
        """Return one flat replicate in each row, or None if this chunk must go one by one."""
        # A branch on whether anything is NaN would take all the resamples with it.
        if not (self.is_trusted and all_finite(chunk)):
            return None
        try:
            values = self._table(self._call_on_chunk(chunk), row_count(chunk))
            # Alone, such a resample might raise, or take a branch of its own.
            for at in np.flatnonzero(~np.isfinite(values).all(axis=1)):
                values[at] = self._row(self._call(take(chunk, at)))
            is_due = self.chunks_done.bit_count() <= 1
            self.is_trusted = not is_due or self._agrees_at_the_ends(chunk, values)
        except Exception:
            return None
        if not self.is_trusted and self.chunks_done:
            warn(
                f"{self.name} gave another value through its axis argument than on one resample, "
                "so some replicates may be wrong. Hide that argument, as in lambda x: f(x)."
            )
        self.chunks_done += 1
        return values if self.is_trusted else None

    def _learn(self, sample: Sample) -> bool:
        """Note the form of its values, and return whether the two ways agree."""
        resamples, singles = [], []
        for resample in _far_apart(sample):
            try:
                singles.append(self._call(resample))
            except Exception:
                continue
            resamples.append(resample)
        if len(singles) < _ORDINARY_TRIALS:
            return False
        leaves, self.structure = jax.tree.flatten(singles[0])
        self.shapes = [leaf.shape for leaf in leaves]
        types = [x.dtype for x in (*leaves, *jax.tree.leaves(sample)) if x.dtype.kind == "f"]
        self.tolerance = max(float(np.finfo(each).eps) for each in types) ** _AGREEMENT
        expected = np.array(list(map(self._row, singles)))
        self.scale = np.median(np.nan_to_num(np.abs(expected), posinf=0), axis=0)

        # No other axis has this length, so none can be taken for that of the resamples.
        taken = {size for x in (*leaves, *jax.tree.leaves(sample)) for size in x.shape}
        count = next(size for size in itertools.count(len(expected)) if size not in taken)
        order = np.arange(count) % len(expected)
        stacked = self._call_on_chunk(jax.tree.map(lambda *each: np.array(each)[order], *resamples))
        self.places = [leaf.shape.index(count) for leaf in jax.tree.leaves(stacked)]
        return self._agree(self._table(stacked, count), expected[order])

    def _agrees_at_the_ends(self, chunk: Sample, values: np.ndarray) -> bool:
        ends = list({values[:, 0].argmin(), values[:, 0].argmax()})
        with muted():
            expected = [self._row(self._call(take(chunk, at))) for at in ends]
        return self._agree(values[ends], np.array(expected))

    @np.errstate(all="ignore")
    def _agree(self, values: np.ndarray, others: np.ndarray) -> bool:
        slack = self.tolerance * self.scale
        return bool(np.isclose(values, others, self.tolerance, slack, equal_nan=True).all())

    def _call_on_chunk(self, chunk: Sample) -> PyTree:
        return self._call(chunk, axis=1 - jax.tree.leaves(chunk)[0].ndim)

    def _call(self, data: Sample, **axis: int) -> PyTree:
        value = self.function(*decoded(jax.tree.map(np.array, data)), *self.args, **axis)
        arrays = self.as_arrays(value)
        is_masked = any(map(np.ma.is_masked, jax.tree.leaves(value)))
        if is_masked or any(type(leaf) is not np.ndarray for leaf in jax.tree.leaves(arrays)):
            raise TypeError("A mask or labels would be lost.")
        return arrays

    def _row(self, value: PyTree) -> np.ndarray:
        return self._joined(jax.tree.map(lambda leaf: leaf[None], value), 1)[0]

    def _table(self, value: PyTree, count: int) -> np.ndarray:
        leaves, structure = jax.tree.flatten(value)
        moved = [np.moveaxis(x, at, 0) for x, at in zip(leaves, self.places, strict=True)]
        return self._joined(jax.tree.unflatten(structure, moved), count)

    def _joined(self, stacked: PyTree, count: int) -> np.ndarray:
        leaves, structure = jax.tree.flatten(stacked)
        wanted = self.structure, [(count, *shape) for shape in self.shapes]
        if (structure, [leaf.shape for leaf in leaves]) != wanted:
            raise ValueError("The value has another form.")
        return np.concatenate([x.reshape(count, -1) for x in leaves], axis=1, dtype=np.float64)


def _takes_axis(function: Callable[..., PyTree]) -> bool:
    try:
        return "axis" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def _can_be_stacked(sample: Sample) -> bool:
    """Whether the arguments are small arrays of numbers, with their rows along the same axis."""
    arrays = [x.values if type(x) is Encoded and is_integer(x.encoding) else x for x in sample]
    if any(type(each) is not np.ndarray for each in arrays):
        return False
    return len({x.ndim for x in arrays}) == 1 and max(x.size for x in arrays) <= _MOST_CELLS


def _far_apart(sample: Sample) -> Iterator[Sample]:
    """Yield some ordinary resamples, then ones of each argument's low rows and its high rows."""
    orders = [np.argsort(x.reshape(len(x), -1)[:, 0]) for x in jax.tree.leaves(sample)]

    def resample(lead: np.ndarray, span: tuple[float, float], seed: int = 0) -> Sample:
        def rows(order: np.ndarray) -> np.ndarray:
            shares = np.random.default_rng(seed).uniform(*span, len(order))
            # Arguments of one length get the same rows, and so stay paired.
            order = lead if len(order) == len(lead) else order
            return order.take((len(order) * shares).astype(int), mode="clip")

        return tuple(map(take, sample, map(rows, orders)))

    yield from (resample(orders[0], (0, 1), seed) for seed in range(_ORDINARY_TRIALS))
    yield from (resample(lead, span) for lead in orders for span in _EXTREME_SPANS)
