"""The Poisson bootstrap of rows that arrive in pieces, in one pass."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis import one_pass
from jaxresample._analysis.best_form import best_form
from jaxresample._analysis.call import Call, traceable
from jaxresample._analysis.problem import layout_of
from jaxresample._analysis.summed import ANCHOR, Summed, reading_of, valid_for, weighing
from jaxresample._arrays import Array, Sample, Tree
from jaxresample._derive.forms import Reading
from jaxresample._derive.steps import Underivable
from jaxresample._engine import Engine
from jaxresample._engine.lanes import progress_bar
from jaxresample._engine.memory import require_room
from jaxresample._inputs import pieces
from jaxresample._inputs.arguments import engine_for, optional_flag
from jaxresample._inputs.batches import Batches
from jaxresample._inputs.data import names_of
from jaxresample._inputs.ids import IdsOfPieces, in_halves
from jaxresample._inputs.label_columns import column_named, names_in
from jaxresample._inputs.labels import require_one_a_row
from jaxresample._inputs.source import Source
from jaxresample._plans.poisson import place_of
from jaxresample._results.bootstrap import BootstrapResult
from jaxresample._results.frames import library_of
from jaxresample._schemes.groups import FEW_CLUSTERS, check_cluster_count
from jaxresample._schemes.weights import Poisson
from jaxresample._statistics.base import Statistic

_READ_ONCE = "needs a second pass over the rows, and Batches are read once"


def bootstrap_batches(
    call: Call, scheme: Any, seed: Array, count: int, keep: bool
) -> BootstrapResult:
    engine = engine_for(np.float64, call.batch_size, False, call.devices)
    _require_one_pass(call, scheme, engine)
    batches, labels = call.data[0], names_in(scheme)
    stream = None
    bar = progress_bar(None, optional_flag("progress", call.progress), "rows")
    with bar:
        for number, piece in enumerate(batches._pieces()):
            with pieces.naming_the_piece(number):
                values = pieces.arguments_in(piece)
            if not any(map(pieces.length_of, values)):
                continue
            if stream is None:
                batches._library = library_of(*values)
                stream = _Stream.start(
                    replace(call, data=values), number, labels, engine, seed, count
                )
            if stream is not None:
                with pieces.naming_the_piece(number):
                    rows = stream.read(values)
                for added in stream.add(*rows):
                    bar.update(added)
    if stream is None or stream.rows < 2:
        raise ValueError(
            f"The pieces hold {'1 row' if stream else 'no rows'} to use, and at least 2 are "
            "needed. If the source is a generator that was read before, make it again."
        )
    return stream.result(keep)


def _require_one_pass(call: Call, scheme: Any, engine: Engine) -> None:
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
    if not isinstance(scheme.clusters, str | None):
        raise TypeError(
            "With Batches, the labels must arrive with their rows. Yield frames or dicts, and "
            "name the column: Poisson(clusters='user')."
        )
    if engine.traced:
        raise TypeError("Batches cannot be read under jit, grad or vmap. Make this call outside.")


def _derived(statistic: Statistic, first: Sample) -> tuple[Sample, Reading]:
    model = pieces.with_hashed_text(first)
    with contextlib.suppress(Underivable):
        freed = pieces.with_floats_for_integers(model)
        return freed, reading_of(statistic, freed, np.float64, traced=False)
    return model, reading_of(statistic, model, np.float64, traced=False)


def _refuse(statistic: Statistic, reason: Any) -> NoReturn:
    raise TypeError(
        f"Batches needs a statistic with a sums form, and {statistic.name} has none: {reason}. "
        "Rewrite that step with sums or means, or pass the whole table."
    ) from None


@dataclass
class _Stream:
    """Gathers rows into parts of one size, so that how they were cut changes nothing."""

    call: Call
    labels: tuple[str, ...]
    statistic: Statistic
    reader: pieces.Reader
    reading: Reading
    summed: Summed
    engine: Engine
    seed: Array
    totals: np.ndarray
    """The sample's, and then each replicate's."""

    def __post_init__(self) -> None:
        capacity, leaves = self.summed.capacity, jax.tree.leaves(self.reader.model)
        self.part = [np.zeros((capacity, *leaf.shape[1:])) for leaf in leaves]
        self.ids, self.ids_of = np.zeros(capacity, np.uint64), IdsOfPieces()
        self.rows = self.held = 0
        self.anchor: list[np.ndarray] = []
        self.some_clusters: set[int] = set()

    @classmethod
    def start(
        cls,
        call: Call,
        number: int,
        labels: tuple[str, ...],
        engine: Engine,
        seed: Array,
        count: int,
    ) -> "_Stream | None":
        """From the first piece, or None if all its rows are omitted."""
        trial = replace(
            call, data=[pieces.lengthened(x, one_pass.ROWS_OF_A_TRIAL) for x in call.data]
        )
        explained = functools.partial(pieces.explaining_the_trial, one_pass.ROWS_OF_A_TRIAL)
        with explained(), pieces.naming_the_piece(number):
            first = one_pass.tried_on(trial, labels, ("A piece's tuple", True))
        if not first.sizes[0]:
            return None
        statistic = call.read_statistic().bind(traceable(call.args, engine), True)
        read = None if statistic.is_users else statistic.reader_of_pieces()
        with pieces.naming_the_piece(number):
            first = read(_source(call, call.data, labels)) if read else first
            statistic.check(first.arguments)
        with engine.precision():
            try:
                model, reading = _derived(statistic, first.arguments)
            except Underivable as own:
                with explained():
                    reason = best_form(replace(trial, paired=True), labels)[1]
                _refuse(statistic, reason or own)
            summed = Summed.of(reading, layout_of(reading.shapes, statistic, first.columns))
        require_room(count, summed.width + summed.layout.size, "Lower n_resamples.")
        reader = pieces.Reader(model, pieces.Reader.headers_of(call.data), read)
        totals = np.zeros((1 + count, summed.width))
        return cls(call, labels, statistic, reader, reading, summed, engine, seed, totals)

    def read(self, values: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray | None]:
        values = self.reader.aligned(values)
        data = self.reader.read(_source(self.call, values, self.labels))
        if not self.labels:
            return jax.tree.leaves(data.arguments), None
        name, kept = f"The column {self.labels[0]!r}", data.kept[0]
        ids = self.ids_of(column_named(self.labels[0], values), name)
        require_one_a_row(name, len(ids), len(kept))
        return jax.tree.leaves(data.arguments), ids[kept]

    def add(self, leaves: list[np.ndarray], ids: np.ndarray | None) -> Iterator[int]:
        """Yields the number of rows that each step took."""
        done, capacity = 0, self.summed.capacity
        while count := min(len(leaves[0]) - done, capacity - self.held):
            taken, room = slice(done, done + count), slice(self.held, self.held + count)
            for column, leaf in zip(self.part, leaves, strict=True):
                column[room] = leaf[taken]
            if ids is not None:
                self.ids[room] = ids[taken]
            done, self.held, self.rows = done + count, self.held + count, self.rows + count
            if self.held == capacity:
                self._sum_the_part()
            yield count

    def result(self, keep: bool) -> BootstrapResult:
        if self.held:
            self._sum_the_part()
        if self.labels:
            check_cluster_count(len(self.some_clusters), "Intervals are too narrow.")
        self.reader.warn_of_absent_words()
        with self.engine.precision():
            try:
                summed = Summed.of(valid_for(self.reading, self.rows), self.summed.layout)
            except Underivable as reason:
                _refuse(self.statistic, f"at {self.rows:,} rows, {reason}")
        estimate, replicates, lost = summed.finished(self.engine, self._fixed, self.totals)
        result = one_pass.result_of(
            summed.layout, estimate, replicates, keep, _ReadOnce(), why_no_bca=f"it {_READ_ONCE}"
        )
        one_pass.examine(result, lost, self.anchor, self.call.nan_policy)
        return result

    @property
    def _fixed(self) -> Tree:
        return self.reading.captured, self.anchor

    def _sum_the_part(self) -> None:
        summed, held = self.summed, self.held
        if not self.anchor:
            self.anchor = [leaf[np.arange(ANCHOR) * held // ANCHOR] for leaf in self.part]
        codes, used, where = None, held, place_of(self.rows - held)
        if self.labels:
            ids, codes = np.unique(self.ids[:held], return_inverse=True)
            if len(self.some_clusters) < FEW_CLUSTERS:
                self.some_clusters.update(ids[:FEW_CLUSTERS].tolist())
            used, where = len(ids), in_halves(np.resize(ids, summed.capacity))
            codes = np.resize(codes.astype(np.int32), summed.capacity)

        def tabulate(fixed: Tree, part: list[Array], held: Array, codes: Array) -> Tree:
            table = summed.table(fixed, part, jnp.arange(summed.capacity) < held)
            merged = table if codes is None else jax.ops.segment_sum(table, codes, len(table))
            return merged, table.sum(axis=0)

        arguments = self._fixed, self.part, np.int32(held), codes
        table, own = self.engine.call(tabulate, *arguments, name=("table", summed.name))
        job = weighing(self.engine, self.seed, table, np.int32(used), where)
        with np.errstate(invalid="ignore"):
            self.totals[0] += np.asarray(own)
            self.totals[1:] += job.run(range(len(self.totals) - 1))
        self.held = 0


def _source(call: Call, values: Sequence[Any], labels: tuple[str, ...]) -> Source:
    return Source(values, names_of(values), True, call.nan_policy, 0, labels)


class _ReadOnce:
    def extended(self, result: BootstrapResult, count: int) -> NoReturn:
        raise ValueError(
            f"extend {_READ_ONCE}. Run bootstrap again with the same key and more n_resamples."
        )

    def studentized(self, se: Any, count: int) -> NoReturn:
        raise ValueError(f"This interval {_READ_ONCE}. Use method='percentile', 'basic' or 'bc'.")

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> NoReturn:
        self.studentized(None, count)
