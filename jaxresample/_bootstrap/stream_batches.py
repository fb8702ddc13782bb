"""The stream of `Batches`: pieces that are read once, and gathered into blocks of one size."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample
from jaxresample._base.errors import collected_doubts, warn, withheld_warnings
from jaxresample._bootstrap.result import BootstrapResult
from jaxresample._bootstrap.stream import (
    PIVOT_ROWS,
    TRIAL_ROWS,
    BlockConstants,
    BlockSums,
    Stream,
    bootstrap_stream,
    checked_at,
    derive_for_blocks,
    poisson_sums,
)
from jaxresample._core.call import Call, traceable
from jaxresample._core.explain import explanation
from jaxresample._core.inspect import layout_of
from jaxresample._data import pieces
from jaxresample._data.data import Data, RawData, names_of
from jaxresample._data.encodings import integers_as_floats
from jaxresample._data.labels import column_named, combined, possible_names, require_one_a_row
from jaxresample._data.options import engine_for, optional_flag
from jaxresample._data.pieces import Batches
from jaxresample._derive.derivation import Derivation
from jaxresample._derive.steps import Underivable
from jaxresample._engine import Engine
from jaxresample._engine.progress import progress_bar
from jaxresample._plans.cluster_ids import IdsOfPieces, in_halves
from jaxresample._plans.poisson import place_of
from jaxresample._results.table import library_of
from jaxresample._schemes.clusters import FEW_CLUSTERS, check_cluster_count
from jaxresample._schemes.poisson import Poisson
from jaxresample._statistics.base import Statistic

_READ_ONCE = "needs a second pass over the rows, and Batches are read once"


class _Piece(NamedTuple):
    number: int
    arguments: tuple[object, ...]


def bootstrap_batches(
    call: Call, scheme: object, seed: Array, count: int, keep: bool
) -> BootstrapResult:
    """Open a stream at the first piece that has rows to use, and bootstrap it."""
    engine = engine_for(np.float64, call.batch_size, False, call.devices)
    batches, labels = _checked_batches(call, scheme, engine)
    optional_flag("progress", call.progress)
    unread = _pieces_with_rows(batches)
    for first in unread:
        batches._library = library_of(*first.arguments)
        if (trial := _try_statistic(call, first, labels)).sizes[0]:
            stream = _BatchStream(call, labels, engine, first, trial, unread)
            return bootstrap_stream(stream, seed, count, keep)
    raise _too_few("no rows")


class _BatchStream(Stream):
    """Every block has the same size, so how the rows were cut into pieces changes nothing."""

    why_no_bca = f"it {_READ_ONCE}"

    def __init__(
        self,
        call: Call,
        labels: tuple[str, ...],
        engine: Engine,
        first: _Piece,
        trial: Data,
        unread: Iterator[_Piece],
    ) -> None:
        self.labels, self.engine, self.rerun = labels, engine, _ReadOnce()
        self.nan_policy, self.progress = call.nan_policy, call.progress
        self.unread = itertools.chain([first], unread)
        self.ids_of = {label: IdsOfPieces() for label in labels}
        self.statistic = statistic = call.read_statistic().bind(traceable(call.args, engine), True)
        read = None if statistic.is_users else statistic.reader_of_pieces()
        with pieces.naming_the_piece(first.number):
            data = read(self._raw(first.arguments)) if read else trial
            statistic.check(data.arguments)
        with engine.precision():
            try:
                model, self.derivation = _derive(statistic, data)
            except Underivable as own:
                with pieces.explaining_the_trial(TRIAL_ROWS):
                    reason = explanation(
                        replace(_on_piece(call, first), paired=True), labels
                    ).reason
                _refuse_statistic(statistic, reason or str(own), "The first piece has")
            layout = layout_of(self.derivation.shapes, statistic, data.columns)
            self.sums = BlockSums.of(self.derivation, layout)
        self.reader = pieces.Reader(model, pieces.Reader.headers_of(first.arguments), read)

    def totals(self, seed: Array, count: int) -> np.ndarray:
        totals, rows, some_clusters = np.zeros((1 + count, self.sums.width)), 0, set[int]()
        with progress_bar(None, self.progress, "rows") as bar:
            blocks = _in_blocks(map(self._read, self.unread), self.sums.capacity, bar.update)
            for block, size in blocks:
                leaves, ids = (block[:-1], block[-1][:size]) if self.labels else (block, None)
                if not rows:
                    spaced = np.arange(PIVOT_ROWS) * size // PIVOT_ROWS
                    pivot_rows = [leaf[spaced] for leaf in leaves]
                    self.constants = BlockConstants(self.derivation.captured, pivot_rows)
                if ids is not None and len(some_clusters) < FEW_CLUSTERS:
                    some_clusters.update(np.unique(ids)[:FEW_CLUSTERS].tolist())
                self._add_block(totals, seed, leaves, ids, rows, size)
                rows += size
        self._check_whole_sample(rows, len(some_clusters))
        return totals

    def _raw(self, arguments: Sequence[object]) -> RawData:
        return RawData(arguments, names_of(arguments), True, self.nan_policy, 0, self.labels)

    def _read(self, piece: _Piece) -> list[np.ndarray]:
        """Return the piece's leaves, followed by its rows' cluster ids if there are clusters."""
        with pieces.naming_the_piece(piece.number):
            arguments = self.reader.aligned(piece.arguments)
            data = self.reader.read(self._raw(arguments))
            leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(data.arguments)]
            if not self.labels:
                return leaves
            for label, ids_of in self.ids_of.items():  # Each checks that its column keeps its type.
                name = f"The column {label!r}"
                ids = ids_of(column_named(label, arguments), name)
            if len(self.labels) > 1:
                ids = IdsOfPieces()(combined(self.labels, arguments), name)
            require_one_a_row(name, len(ids), len(kept := data.kept[0]))
            return [*leaves, np.asarray(ids[kept], np.uint64)]

    def _add_block(
        self,
        totals: np.ndarray,
        seed: Array,
        leaves: list[np.ndarray],
        ids: np.ndarray | None,
        start: int,
        size: int,
    ) -> None:
        """Add the sums of ``size`` rows. Their counts follow from their places, or their ids."""
        sums, codes, used, where = self.sums, None, size, place_of(start)
        if ids is not None:
            ids, codes = np.unique(ids, return_inverse=True)
            used, where = len(ids), in_halves(np.resize(ids, sums.capacity))
            codes = np.resize(codes.astype(np.int32), sums.capacity)

        def tabulate(
            constants: BlockConstants, block: list[Array], size: Array, codes: Array | None
        ) -> tuple[jax.Array, jax.Array]:
            table = sums.table(constants, block, jnp.arange(sums.capacity) < size)
            merged = table if codes is None else jax.ops.segment_sum(table, codes, len(table))
            return merged, table.sum(axis=0)

        arguments = self.constants, leaves, np.int32(size), codes
        table, of_sample = self.engine.call(tabulate, *arguments, name=("table", sums.name))
        job = poisson_sums(self.engine, seed, table, np.int32(used), where)
        with np.errstate(invalid="ignore"):
            totals[0] += np.asarray(of_sample)
            totals[1:] += job.run(range(len(totals) - 1))

    def _check_whole_sample(self, rows: int, clusters: int) -> None:
        """Make the checks that had to wait for the last piece."""
        if rows < 2:
            raise _too_few("1 row")
        if self.labels:
            check_cluster_count(clusters, "Intervals are too narrow.")
        self.reader.warn_of_absent_words()
        with self.engine.precision():
            try:
                self.sums = BlockSums.of(checked_at(self.derivation, rows), self.sums.layout)
            except Underivable as reason:
                _refuse_statistic(self.statistic, f"at {rows:,} rows, {reason}", "Every piece has")


def _checked_batches(call: Call, scheme: object, engine: Engine) -> tuple[Batches, tuple[str, ...]]:
    if len(call.data) > 1 or not isinstance(call.data[0], Batches):
        raise TypeError(
            "Batches must be the only data. For paired columns, yield frames, dicts or tuples "
            "(x, y). For two samples, yield a column that says which each row belongs to."
        )
    if type(scheme) is not Poisson:
        raise ValueError(
            "Batches needs scheme=jrs.schemes.Poisson(), the one scheme that can weigh a row "
            "without knowing how many others there are."
        )
    if not (labels := possible_names(scheme.clusters)) and scheme.clusters is not None:
        raise TypeError(
            "With Batches, the labels must arrive with their rows. Yield frames or dicts, and "
            "name the column: Poisson(clusters='user')."
        )
    if engine.traced:
        raise TypeError("Batches cannot be read under jit, grad or vmap. Make this call outside.")
    return call.data[0], labels


def _pieces_with_rows(batches: Batches) -> Iterator[_Piece]:
    for number, piece in enumerate(batches._pieces()):
        with pieces.naming_the_piece(number):
            arguments = pieces.arguments_in(piece)
        if any(map(pieces.length_of, arguments)):
            yield _Piece(number, arguments)


def _in_blocks(
    unread: Iterator[list[np.ndarray]], capacity: int, report: Callable[[int], object]
) -> Iterator[tuple[list[np.ndarray], int]]:
    """Refill one block from the pieces' columns, and yield it with the rows that it holds."""
    block: list[np.ndarray] = []
    held = 0
    for columns in unread:
        block = block or [np.zeros((capacity, *x.shape[1:]), x.dtype) for x in columns]
        done = 0
        while count := min(len(columns[0]) - done, capacity - held):
            for target, column in zip(block, columns, strict=True):
                target[held : held + count] = column[done : done + count]
            done, held = done + count, held + count
            if held == capacity:
                yield block, held
                held = 0
            report(count)
    if held:
        yield block, held


def _on_piece(call: Call, piece: _Piece) -> Call:
    return replace(call, data=[pieces.lengthened(x, TRIAL_ROWS) for x in piece.arguments])


def _try_statistic(call: Call, piece: _Piece, labels: tuple[str, ...]) -> Data:
    """Return a piece as the statistic receives it. Doubts about the data wait for all the rows."""
    with (
        pieces.explaining_the_trial(TRIAL_ROWS),
        pieces.naming_the_piece(piece.number),
        withheld_warnings(),
        collected_doubts(),
    ):
        data = _on_piece(call, piece).read(("A piece's tuple", True), least_rows=0, designs=labels)
    for doubt in data.doubts:
        warn(f"On a few rows, {doubt}")
    return data.for_host()  # A stream has no rows for the real function to recompute from.


def _derive(statistic: Statistic, first: Data) -> tuple[Sample, Derivation]:
    """Return the model that every piece is read into, and the statistic's derivation on it."""
    if first.why_in_python:
        raise Underivable(first.why_in_python)
    derive = functools.partial(derive_for_blocks, statistic, dtype=np.float64, traced=False)
    model = pieces.with_hashed_text(first.arguments)
    with contextlib.suppress(Underivable):
        floats = integers_as_floats(model)
        return floats, derive(floats)
    return model, derive(model)


def _too_few(held: str) -> ValueError:
    return ValueError(
        f"The pieces hold {held} to use, and at least 2 are needed. If the source is a generator "
        "that was read before, make it again."
    )


def _refuse_statistic(statistic: Statistic, reason: str, gone: str) -> NoReturn:
    raise TypeError(
        f"Batches needs a statistic with a sums form, and {statistic.name} has none: {reason}. "
        f"Rewrite that step with sums or means, or pass the whole table. {gone} been read, and a "
        "generator or a reader cannot give a piece twice, so it is gone: make the source again."
    ) from None


class _ReadOnce:
    """The source of a result whose rows are gone."""

    def extended(self, result: BootstrapResult, count: int) -> NoReturn:
        raise ValueError(
            f"extend {_READ_ONCE}. Run bootstrap again with the same key and more n_resamples."
        )

    def recomputed(self, result: BootstrapResult) -> NoReturn:
        raise ValueError(
            f"With keep_replicates=False, this {_READ_ONCE}. Run with keep_replicates=True."
        )

    def studentized(self, se: Callable[..., PyTree] | None, count: int) -> NoReturn:
        raise ValueError(f"This interval {_READ_ONCE}. Use method='percentile', 'basic' or 'bc'.")

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> NoReturn:
        self.studentized(None, count)
