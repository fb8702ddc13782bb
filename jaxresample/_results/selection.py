"""Exact order statistics of replicates that are too many to sort, or to keep.

Replicates are independent draws, so the first sixteenth of them shows nearly where any quantile
lies. A formula is tried on that *pilot*, to see which ranks it reads. One pass then keeps only the
values in a window around each, and counts those below it (Floyd and Rivest, 1975). The pilot has a
pilot of its own, down to one that is small enough to sort.

The pilot only saves work. An answer is returned once every rank that it read was known exactly.
The one thing taken from it is the spread that tells a tie from a difference, which may be rough.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._engine.threads import map_blocks
from jaxresample._results.distribution import Distribution

_T = TypeVar("_T")

Blocks: TypeAlias = Callable[[int], Iterable[np.ndarray]]
"""Gives the first so many replicates, one a row, in blocks that fit in memory."""

_PILOT_SHARE = 16
_MOST_TO_SORT = 2**18  # In values. A longer run has a pilot.
_SHORTEST_PILOT = 2**8
_MARGIN = 7  # In standard errors of a pilot's quantile; BCa's level adds an error of its own.
_PASSES_TO_CORRECT = 2  # BCa has two steps that depend on the one before.
_MOST_HELD = 2**22  # In values. Components that would need more wait for another pass.
_FEWEST_ROWS = 2**14  # In shorter blocks, the loop over components would take the time.


class Selection:
    """The order statistics found so far, and the means to find more. NaN ranks as infinity.

    Each has a *key*, which counts on from one component's ranks to the next one's. Ranks -1 and
    ``total`` hold the infinities, so every key lies between two known ones of its own component.
    """

    def __init__(self, blocks: Blocks, total: int, width: int) -> None:
        self.blocks, self.total, self.width = blocks, total, width
        shorter = total // _PILOT_SHARE
        is_long = total * width > _MOST_TO_SORT and shorter >= _SHORTEST_PILOT
        self.pilot = Selection(blocks, shorter, width) if is_long else None
        self.count = np.full(width, total)
        """How many replicates are not NaN, once a pass has counted them."""
        keys = self.key(np.arange(width)[:, None], np.array([-1, total])).ravel()
        self.known = _Known(keys, np.tile([-np.inf, np.inf], width), np.ones(2 * width, bool))

    def exactly(self, formula: Callable[[Distribution], _T]) -> _T:
        """Return the formula's value. It is tried several times, so it must have no effects."""
        value, _ = self._solve(formula)
        self._forget()
        return value

    @functools.cached_property
    def interquartile_range(self) -> Array:
        """That of the shortest pilot."""
        if self.pilot:
            return self.pilot.interquartile_range
        return self._solve(lambda trial: trial.quantile(0.75) - trial.quantile(0.25))[0]

    def key(self, components: np.ndarray | int, ranks: Array) -> np.ndarray:
        return components * (self.total + 2) + 1 + np.asarray(ranks, np.int64)

    def _places(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each key's component, and the share of the replicates below it."""
        components, ranks = np.divmod(keys, self.total + 2)
        return components, (ranks - 1) / self.total

    def _forget(self) -> None:
        """Keep only what formulas have read, which answers them again with no pass."""
        self.known = self.known.only_used()
        if self.pilot:
            self.pilot._forget()

    def _solve(self, formula: Callable[["_Trial"], _T]) -> tuple[_T, np.ndarray]:
        """Return the formula's exact value, and the keys that it reads."""
        passes = np.zeros(self.width, int)
        while True:
            trial = _Trial(np.empty((self.width, 0)), self.count, self)
            with np.errstate(all="ignore"):
                value = formula(trial)
            read = np.unique(np.concatenate(trial.read))
            missing = read[~self.known.use(read)]
            if not len(missing):
                return value, read
            windows = self._windows(formula, trial, missing, passes)
            self.known = self.known.only_used()
            self._sweep(windows)
            passes[list(windows)] += 1

    def _windows(
        self,
        formula: Callable[["_Trial"], object],
        last: "_Trial",
        missing: np.ndarray,
        passes: np.ndarray,
    ) -> dict[int, np.ndarray]:
        """Return the low and high ends of the windows, for as many components as will fit.

        The ``last`` trial lacked the ``missing`` keys, after so many ``passes`` for each component.
        """
        lacking, own = self._places(missing)
        if (pilot := self.pilot) is None:
            chosen = np.unique(lacking)[: max(_MOST_HELD // self.total, 1)]
            return dict.fromkeys(chosen.tolist(), np.array([[-np.inf, np.inf]]))
        # If the pilot has misled a pass, the last trial knew better which ranks and values to ask.
        misled = passes[lacking] > 0
        counted = last.counted if misled.any() else []
        _, read = pilot._solve(lambda x: [formula(x), *(x.counts_around(*at) for at in counted)])
        theirs, guessed = pilot._places(read)
        wanted = np.isin(theirs, lacking)
        components = np.concatenate([theirs[wanted], lacking[misled]])
        shares = np.concatenate([guessed[wanted], own[misled]]).clip(0, 1)
        # The margin grows at last, so that the search ends whatever the replicates' order.
        margins = _MARGIN * 2.0 ** np.maximum(passes[components] - _PASSES_TO_CORRECT, 0)
        return pilot._windows_around(components, shares, margins, self.total)

    def _windows_around(
        self, components: np.ndarray, shares: np.ndarray, margins: np.ndarray, total: int
    ) -> dict[int, np.ndarray]:
        """Return windows that should hold these quantiles of a longer run of ``total``."""
        reach = margins * (np.sqrt(shares * (1 - shares) / self.total) + 2 / self.total)
        ends = _joined(self._keys_near(components, np.stack([shares - reach, shares + reach])))
        (components, _), (low, high) = self._places(ends)
        held = np.bincount(components, (high - low) * total).cumsum()[components]
        fits = held <= max(_MOST_HELD, held[0])  # The first component goes, whatever it needs.
        components, shares = components[fits], np.stack([low[fits], high[fits]])
        # This run's own pilot tries the formula too, and has other keys for the same shares.
        values, _ = self._solve(lambda x: x.at_keys(x.selection._keys_near(components, shares)))
        chosen, starts = np.unique(components, return_index=True)
        return dict(zip(chosen.tolist(), np.split(values.T, starts[1:]), strict=True))

    def _keys_near(self, components: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self.key(components, np.rint(shares * self.total).clip(-1, self.total))

    def _sweep(self, windows: dict[int, np.ndarray]) -> None:
        """Make one pass over the replicates, and learn every rank within the windows."""
        tallies = {at: _Tally(ends) for at, ends in windows.items()}

        def add(block: np.ndarray, rows: slice) -> None:
            for at, tally in tallies.items():
                tally.add(block[rows, at])

        for block in self.blocks(self.total):
            map_blocks(functools.partial(add, block), len(block), self.width, _FEWEST_ROWS)
            del block  # Or it would stay while the next is computed.
        count, found = self.count.copy(), []
        for at, tally in tallies.items():
            count[at] = self.total - tally.failed
            found += [(self.key(at, ranks), values) for ranks, values in tally.drain()]
        self.count, self.known = count, self.known.extended(found)


class _Known(NamedTuple):
    """Order statistics, by rising key. A run of ties needs only its first and its last."""

    keys: np.ndarray
    values: np.ndarray
    used: np.ndarray
    """Which entries a formula has read, and so are kept."""

    def at_or_before(self, keys: np.ndarray) -> np.ndarray:
        return self.keys.searchsorted(keys, "right") - 1

    def use(self, keys: np.ndarray) -> np.ndarray:
        """Return which keys have a known value, and mark the entries that tell it."""
        before, after = self.at_or_before(keys), self.keys.searchsorted(keys)
        exact = self.values[before] == self.values[after]
        self.used[before[exact]] = self.used[after[exact]] = True
        return exact

    def only_used(self) -> "_Known":
        return _Known(*(each[self.used] for each in self))

    def extended(self, found: list[tuple[np.ndarray, np.ndarray]]) -> "_Known":
        """Return the table with more keys and their values. It empties ``found``, to save room."""
        keys, values = map(np.concatenate, zip((self.keys, self.values), *found, strict=True))
        found.clear()
        order = keys.argsort(kind="stable")
        # Of equal keys, lookups would read two, which a GPU may have rounded differently.
        order = order[np.concatenate([[True], np.diff(keys[order]) > 0])]
        keys = keys[order]  # Before the values, so that the unsorted keys are freed.
        return _Known(keys, values[order], used=order < len(self.keys))


class _Tally:
    """Collects one component's values within each window, from any thread."""

    def __init__(self, windows: np.ndarray) -> None:
        self.windows, self.failed, self._lock = windows, 0, threading.Lock()
        self.counts = np.zeros((len(windows), 3), np.int64)
        """For each window, how many values lie below it, on its low end, and on its high end."""
        self.inside: list[list[np.ndarray]] = [[] for _ in windows]

    def add(self, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values)
        if failed := np.count_nonzero(missing := np.isnan(values)):
            values = np.where(missing, np.inf, values)
        counts, wanted = np.zeros_like(self.counts), np.zeros(len(values), bool)
        for at, (low, high) in enumerate(self.windows):
            below = values < low
            counts[at, 0] = np.count_nonzero(below)
            wanted |= below ^ (values <= high)
        near = values.compress(wanted)
        for at, (low, high) in enumerate(self.windows):
            # Ties lie on the ends, and may be most of the run, so they are only counted.
            counts[at, 1] = np.count_nonzero(near == low)
            counts[at, 2] = np.count_nonzero(near == high) if low < high else 0
            self.inside[at].append(near.compress((low < near) & (near < high)))
        with self._lock:
            self.failed += int(failed)
            self.counts += counts

    def drain(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield ranks and their values, and let go of what was collected."""
        for (low, high), (below, on_low, on_high), pieces in zip(
            self.windows, self.counts, self.inside, strict=True
        ):
            inside = np.concatenate(pieces)
            pieces.clear()
            inside.sort()
            start, stop = below + on_low, below + on_low + len(inside)
            yield np.arange(start, stop), inside
            for first, ties, value in (below, on_low, low), (stop, on_high, high):
                if ties:
                    yield np.array([first, first + ties - 1]), np.full(2, value)


@dataclass
class _Trial(Distribution):
    """Answers from what is known, and notes the keys that are read.

    An unknown rank gets the last known value before it. So values still rise with rank, and a
    search is exact if the two ranks that it ends between are known.
    """

    selection: Selection
    read: list[np.ndarray] = field(default_factory=list)
    counted: list[tuple[Array, Array]] = field(default_factory=list)
    """The arguments of each call of `counts_around`."""

    @functools.cached_property
    def interquartile_range(self) -> Array:
        return self.selection.interquartile_range

    def at_keys(self, keys: np.ndarray) -> np.ndarray:
        self.read.append(keys.ravel())
        return self.selection.known.values[self.selection.known.at_or_before(keys)]

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        before = len(self.read)
        yield
        del self.read[before:]

    def counts_around(self, centre: Array, slack: Array) -> tuple[Array, Array]:
        self.counted.append((centre, slack))
        # Two searches at once, for the last rank below the ties and the last among them.
        last = np.full((len(centre), 2), -1)
        with self.searching():
            for power in reversed(range(self.selection.total.bit_length())):
                further = np.minimum(last + 2**power, self.selection.total - 1)
                gaps = self._at(further) - centre[:, None]
                reached = np.stack([gaps[:, 0] < -slack, gaps[:, 1] <= slack], axis=-1)
                last = np.where(reached, further, last)
        self._at(np.hstack([last, last + 1]))  # Where the searches ended must be exact.
        return last[:, 0] + 1, last[:, 1] - last[:, 0]

    def _at(self, ranks: Array) -> Array:
        return self.at_keys(self.selection.key(np.arange(len(ranks))[:, None], ranks))


def _joined(ends: np.ndarray) -> np.ndarray:
    """Join the intervals that overlap. Their low ends are one row, and their high ends another."""
    low, high = ends[:, ends[0].argsort()]
    high = np.maximum.accumulate(high)
    apart = low[1:] > high[:-1]
    return np.stack([low[np.append(True, apart)], high[np.append(apart, True)]])
