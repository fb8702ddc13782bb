"""The loop over chunks of replicates."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree
from jaxresample._engine.chunks import (
    in_slices,
    is_brief,
    slice_size,
    threads_worth_starting,
)
from jaxresample._engine.lanes import baton, cpu_lanes, launching, letting_others_run, run_lanes
from jaxresample._engine.program import Program
from jaxresample._engine.room import Room, bytes_needed, is_exhaustion, unless_exhausted
from jaxresample._engine.settings import mapped_copies
from jaxresample._engine.sizing import Wanted, ceiling

MAX_REPLICATES = 2_000_000_000
"""Replicate numbers are int32, with room for a last chunk's padding."""

# An accelerator's results are fetched after this many chunks or bytes, whichever is first.
_CHUNKS_PER_FETCH = 64
_BYTES_PER_FETCH = 2**28
_MOST_WORK_IN_NUMPY = 2**21
_ARRAYS_ALIVE = 8  # Of a replicate's widest, where XLA cannot be asked.
_HISTORY_COUNTED = 1 / 4  # A trace's budget leaves room for a derivative of four times its size.

Summarise: TypeAlias = Callable[[Tree, Array], Tree]
"""Maps a chunk of replicates, and a mask that is false for its padding, to a summary."""

Step: TypeAlias = Callable[[Sequence[Array], Array], tuple[Array, Tree]]
"""Maps the constants, and the first and last numbers left, to the next of those and a chunk."""

Merge: TypeAlias = Callable[[Tree, Tree], Tree]
"""Joins two summaries. A summary of zeros must be neutral."""


@dataclass(frozen=True, eq=False)
class Job:
    """A function of the replicate number, ready to run for any range of numbers."""

    program: Program
    constants: Sequence[Array]
    shapes: Tree
    finish: Callable[[Tree], Tree] | None
    batch_size: int | None
    progress: bool | None
    hint: str = ""
    """What to suggest if ``finish`` raises."""
    filled: float = 1
    """The share of the program's work that is not padding, and so takes time."""

    def run(self, numbers: range, snug: bool = False, most: int = 0) -> Tree:
        """Stack the replicates, as float64 on the host.

        ``snug`` says that this program never runs for more numbers, or for more than ``most``, so
        chunks need no further padding.
        """
        if (program := self.program.for_a_run_of(len(numbers))) is not self.program:
            return replace(self, program=program).run(numbers, snug, most)
        size = self._chunk_size(most or len(numbers), snug)
        if self.program.placement.traced:
            return self._traced(numbers, size, None, None)
        # Only a run whose length is fixed may choose by it, or replicate i would depend on B.
        small = snug and len(numbers) <= size <= _MOST_WORK_IN_NUMPY // self.program.cost.work
        if small and not (self.finish or self.progress) and (step := self._in_numpy(size)):
            chunk = step(self.constants, np.array([numbers.start, numbers.stop], np.int32))[1]
            return jax.tree.map(lambda leaf: leaf[: len(numbers)].astype(np.float64), chunk)
        stacked: dict[None, Tree] = {}

        def store(_: None, span: range, chunk: Tree) -> None:
            if not stacked:  # With `finish`, the shapes are unknown until now.
                stacked.setdefault(None, jax.tree.map(lambda x: _empty(x, len(numbers)), chunk))
            rows = slice(span.start - numbers.start, span.stop - numbers.start)
            for whole, piece in zip(*map(jax.tree.leaves, (stacked[None], chunk)), strict=True):
                whole[rows] = piece[: len(span)]

        self._sweep(numbers, size, None, store)
        return stacked[None]

    def add_up(self, numbers: range, each: int) -> Array:
        """Stack the sums of every ``each`` replicates, which are single arrays."""
        if self.program.placement.traced or each == 1:
            values = self.run(numbers)
            return values.reshape(-1, each, *values.shape[1:]).sum(axis=1)
        sums: list[np.ndarray] = []
        lock = threading.Lock()

        def add(_: None, span: range, chunk: np.ndarray) -> None:
            places = (np.arange(span.start, span.stop) - numbers.start) // each
            with lock:  # Two lanes may share a sum.
                if not sums:
                    sums.append(np.zeros((len(numbers) // each, *chunk.shape[1:])))
                np.add.at(sums[0], places, chunk[: len(span)])

        self._sweep(numbers, self._chunk_size(len(numbers), snug=False), None, add)
        return sums[0]

    def start(self, numbers: range) -> Callable[[], Tree]:
        """`run` in two halves. One brief chunk is computed while the caller does other work."""
        placement, size = self.program.placement, self._chunk_size(len(numbers), snug=False)
        cost, count = self.program.cost, math.ceil(self.filled * len(numbers))
        alone = self.finish or self.progress or self.program.calls_python or baton.get()
        brief = is_brief(cost, count) and threads_worth_starting(cost, count) == 1
        if alone or placement.traced or placement.sharded or len(numbers) > size or not brief:
            values = self.run(numbers)
            return lambda: values
        chunk = None
        with unless_exhausted(), jax.enable_x64(True), jax.disable_jit(False):
            constants = placement.broadcast(self.constants)
            cursor = np.array([numbers.start, numbers.stop], np.int32)
            chunk = self._compiled(size, None, constants)(constants, cursor)[1]

        def collect() -> Tree:
            if chunk is not None:
                with unless_exhausted():
                    return jax.tree.map(
                        lambda x: np.asarray(x)[: len(numbers)].astype(float), chunk
                    )
            return self.run(numbers)

        return collect

    def inline(self, room: int, count: Array) -> Array:
        """Within a larger program, the first ``count`` replicates in an array of ``room`` rows."""

        def at_once(numbers: Array) -> Array:
            return self.program.evaluate_many(self.constants, numbers, count)[0]

        size = room if self.program.placement.on_cpu else self._chunk_size(room, snug=True)
        return in_slices(at_once, jnp.arange(room, dtype=np.int32), size, count)

    def reduce(self, numbers: range, summarise: Summarise, merge: Merge) -> Tree:
        """Summarise each chunk where it was computed, and keep only the merged summary.

        The two functions are part of the cache key, so they must not be closures.
        """
        if (program := self.program.for_a_run_of(len(numbers))) is not self.program:
            return replace(self, program=program).reduce(numbers, summarise, merge)
        if self.program.placement.traced:
            size = self._chunk_size(len(numbers), False, summarise)
            return self._traced(numbers, size, summarise, merge)

        on_host = self.finish or self._keeps_devices_apart
        on_device = None if on_host else summarise

        def fold(total: Tree, span: range, chunk: Tree) -> Tree:
            if on_host:
                wanted = jax.tree.map(lambda leaf: np.asarray(leaf[: len(span)], np.float64), chunk)
                chunk = summarise(wanted, np.ones(len(span), bool))
            return chunk if total is None else merge(total, chunk)

        size = self._chunk_size(len(numbers), False, on_device)
        return functools.reduce(merge, self._sweep(numbers, size, on_device, fold))

    @property
    def _lanes(self) -> int:
        placement = self.program.placement
        # Several devices must see launches in one order. The user's Python may not be
        # thread-safe, and if it calls JAX it needs one of XLA's threads to be free.
        python = self.finish or self.program.calls_python
        alone = placement.sharded or placement.traced or python or not placement.on_cpu
        return 1 if alone else cpu_lanes()

    @property
    def _keeps_devices_apart(self) -> bool:
        """A callback that raises or dawdles on one device would leave the others waiting."""
        placement = self.program.placement
        in_one_process = placement.sharded and placement.everywhere.is_fully_addressable
        return in_one_process and self.program.calls_python

    @functools.cached_property
    def _room(self) -> Room:
        placement = self.program.placement
        mapped = placement.traced and not placement.on_cpu
        return Room.of(self.program, mapped_copies(self.constants) if mapped else 1)

    def _chunk_size(self, count: int, snug: bool, summarise: Summarise | None = None) -> int:
        wanted = Wanted(count, snug, self.batch_size, self._lanes)
        needed = functools.partial(self._bytes_needed, summarise=summarise)
        return wanted.chunk_size(self.program, self._room, needed, summarise)

    def _bytes_needed(self, size: int, summarise: Summarise | None) -> int:
        cost, traced = self.program.cost, self.program.placement.traced
        try:
            forward = bytes_needed(self._compiled_alone(size, summarise))
        except Exception as error:
            if is_exhaustion(error) or not traced:
                raise
            # It names an axis or a mesh of the caller's, so only its graph can tell.
            forward = _ARRAYS_ALIVE * 8 * cost.width * size
        return forward + (int(_HISTORY_COUNTED * 8 * cost.history * size) if traced else 0)

    def _compiled_alone(self, size: int, summarise: Summarise | None) -> Step:
        """From the constants' types. Outside a trace, this is the program that then runs."""
        placement = self.program.placement
        x64 = jax.config.read("jax_enable_x64") or not placement.traced
        with jax.core.eval_context(), jax.enable_x64(x64):
            types = [
                jax.ShapeDtypeStruct(
                    x.shape, x.dtype, weak_type=x.weak_type, sharding=placement.everywhere
                )
                for x in map(jax.typeof, self.constants)
            ]
            return self._compiled(size, summarise, types)

    def _chunk_function(self, size: int, summarise: Summarise | None) -> Callable[..., Tree]:
        # The cache will hold this closure, so it must not hold the job's arrays.
        program, structure = self.program, jax.tree.structure(self.shapes)

        def chunk(constants: Sequence[Array], first: Array, stop: Array) -> Tree:
            numbers = first + lax.iota(np.int32, size)
            values = program.evaluate_many(constants, numbers, stop)
            if summarise is None:
                return jax.tree.unflatten(structure, values)
            if not program.placement.traced:
                values = [value.astype(np.float64) for value in values]
            return summarise(jax.tree.unflatten(structure, values), numbers < stop)

        return chunk

    def _traced(
        self, numbers: range, size: int, summarise: Summarise | None, merge: Merge | None
    ) -> Tree:
        # Reverse mode recomputes each chunk instead of storing every resample.
        chunk = jax.checkpoint(self._chunk_function(size, summarise), prevent_cse=False)

        def loop(constants: Sequence[Array]) -> Tree:
            firsts = numbers.start + size * lax.iota(np.int32, ceiling(len(numbers), size))

            def one(first: Array) -> Tree:
                return chunk(constants, first, np.int32(numbers.stop))

            if merge is None:
                chunks = lax.map(one, firsts)
                return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(numbers)], chunks)
            nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, firsts[0]))
            return lax.scan(lambda total, at: (merge(total, one(at)), None), nothing, firsts)[0]

        purpose = (numbers, size, summarise, merge, jax.tree.structure(self.shapes))
        return self.program.jitted(purpose, loop)(self.constants)

    def _sweep(
        self,
        numbers: range,
        size: int,
        summarise: Summarise | None,
        fold: Callable[[Tree, range, Tree], Tree],
    ) -> list[Tree]:
        """Fold the chunks, in order, into one state for each lane."""
        placement = self.program.placement
        with jax.enable_x64(True):
            constants = placement.broadcast(self.constants)
        with unless_exhausted():  # Compile before the lanes and their progress bar start.
            self._step(size, summarise, constants)

        def work(span: range) -> Iterator[tuple[int, Tree]]:
            state = None
            for piece, values in self._chunks(span, size, summarise, constants):
                for done, finished in self._finished(piece, values):
                    state = fold(state, done, finished)
                    yield len(done), state

        cost, count = self.program.cost, math.ceil(self.filled * len(numbers))
        lanes = min(self._lanes, threads_worth_starting(cost, count))
        grain = min(size, slice_size(cost))
        share = grain * ceiling(len(numbers), grain * lanes)
        # Python may need the caller's thread, and brief chunks let it hear Ctrl-C soon enough.
        joins_in = bool(baton.get() or self.finish) or is_brief(cost, min(size, count))
        brief = not (self.finish or self.progress) and is_brief(cost, count)
        progress = False if brief else self.progress
        return run_lanes(work, list(_cut(numbers, share)), progress, joins_in)

    def _step(self, size: int, summarise: Summarise | None, constants: list[Array]) -> Step:
        with jax.enable_x64(True):
            # Beside a statistic in Python, NumPy draws fast enough.
            step = self._in_numpy(size) if self.finish else None
            return step or self._compiled(size, summarise, constants)

    def _chunks(
        self, span: range, planned: int, summarise: Summarise | None, constants: list[Array]
    ) -> Iterator[tuple[range, Tree]]:
        """Give each replicate once, going on in smaller chunks if the device runs out of memory."""
        size = planned
        while span:
            try:
                step = self._step(size, summarise, constants)
                for piece, values in self._fetched(span, size, step, constants):
                    span = span[len(piece) :]
                    yield piece, values
            except Exception as error:
                if not is_exhaustion(error):
                    raise
                size = self._room.halved(size, error)
        if size < planned:
            self._room.fitted = min(self._room.fitted, size)

    def _fetched(
        self, span: range, size: int, step: Step, constants: list[Array]
    ) -> Iterator[tuple[range, Tree]]:
        placement, cursor = self.program.placement, np.array([span.start, span.stop], np.int32)
        if placement.sharded:
            (cursor,) = placement.broadcast([cursor])
        crowded = baton.get() and not (placement.on_cpu or self.program.calls_python)
        in_order = launching if placement.sharded or crowded else contextlib.nullcontext()
        chunk_bytes = size * sum(8 * leaf.size for leaf in jax.tree.leaves(self.shapes))
        ahead = min(_CHUNKS_PER_FETCH, _BYTES_PER_FETCH // max(chunk_bytes, 1) + 1)
        fetch: Callable = (
            functools.partial(jax.tree.map, np.asarray) if placement.on_cpu else jax.device_get
        )
        for stretch in _cut(span, size if placement.on_cpu else size * ahead):
            pieces, launched = list(_cut(stretch, size)), []
            with letting_others_run(), in_order, jax.enable_x64(True), jax.disable_jit(False):
                for _ in pieces:
                    cursor, values = step(constants, cursor)
                    launched.append(values)
            with letting_others_run():
                fetched = fetch(launched)
            yield from zip(pieces, fetched, strict=True)

    def _compiled(self, size: int, summarise: Summarise | None, constants: list[Array]) -> Step:
        placement, chunk = self.program.placement, self._chunk_function(size, summarise)

        def advance(constants: Sequence[Array], cursor: Array) -> tuple[Array, Tree]:
            return cursor + np.array([size, 0], np.int32), chunk(constants, cursor[0], cursor[1])

        purpose = (size, summarise, jax.tree.structure(self.shapes))
        cursor = jax.ShapeDtypeStruct((2,), np.int32, sharding=placement.everywhere)
        results = placement.shared_out if self._keeps_devices_apart else placement.everywhere
        shardings = placement.everywhere, results
        return self.program.compiled(purpose, advance, shardings, constants, cursor)

    def _in_numpy(self, size: int) -> Step | None:
        if (run := self.program.many_in_numpy(size)) is None:
            return None

        def advance(constants: Sequence[Array], cursor: Array) -> tuple[Array, Tree]:
            numbers = np.minimum(cursor[0] + np.arange(size, dtype=np.int32), cursor[1] - 1)
            chunk = jax.tree.unflatten(jax.tree.structure(self.shapes), run([*constants, numbers]))
            return cursor + np.array([size, 0], np.int32), chunk

        return advance

    def _finished(self, span: range, chunk: Tree) -> Iterator[tuple[range, Tree]]:
        if self.finish is None:
            yield span, chunk
            return
        leaves, structure = jax.tree.flatten(chunk)
        for offset, single in enumerate(_cut(span, 1)):
            drawn = jax.tree.unflatten(structure, [np.array(leaf[offset]) for leaf in leaves])
            try:
                value = self.finish(drawn)
            except Exception as error:
                error.add_note(f"jaxresample: raised on replicate {single.start}. {self.hint}")
                raise
            yield single, jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[None], value)


def _cut(span: range, size: int) -> Iterator[range]:
    return (span[start : start + size] for start in range(0, len(span), size))


def _empty(piece: np.ndarray, count: int) -> np.ndarray:
    return np.empty((count, *piece.shape[1:]))
