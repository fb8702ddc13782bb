"""The loop over chunks of replicates."""

import contextlib
import functools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, PyTree, row_count
from jaxresample._engine.chunks import (
    accelerator_chunk_size,
    cpu_chunk_size,
    host_chunk_size,
    in_slices,
    is_brief,
    power_of_two_below,
    slice_size,
    sliced_chunk_size,
    threads_worth_starting,
)
from jaxresample._engine.device_memory import (
    ChunkLimit,
    bytes_needed,
    is_exhaustion,
    unless_exhausted,
)
from jaxresample._engine.finishing import Failed, Finish, part_of
from jaxresample._engine.program import Executable, Program
from jaxresample._engine.progress import progress_bar
from jaxresample._engine.threads import (
    cpu_threads,
    is_concurrent,
    launch_lock,
    letting_others_run,
    run_spans,
)
from jaxresample._jaxpr.versions import mapped_copies

MAX_REPLICATES = 2_000_000_000
"""Replicate numbers are int32, and must also count a last chunk's padding."""

# An accelerator runs ahead of the host by this many chunks or bytes, whichever is less.
_CHUNKS_AHEAD = 64
_BYTES_AHEAD = 2**28
_MOST_WORK_IN_NUMPY = 2**21
_ARRAYS_ALIVE = 8  # Of a replicate's widest, where XLA cannot be asked.
_HISTORY_COUNTED = 1 / 4  # A trace's budget already allows for a derivative four times its size.

Summarise: TypeAlias = Callable[[PyTree, Array], PyTree]
"""Maps a chunk of replicates, and a mask that is false for its padding, to a summary."""

Advance: TypeAlias = Callable[[Sequence[Array], Array], tuple[Array, PyTree]]
"""Maps the constants and a cursor (the ends of the numbers left) to the next cursor and a chunk."""

Merge: TypeAlias = Callable[[PyTree, PyTree], PyTree]
"""Joins two summaries. A summary of zeros must be neutral."""


@dataclass(frozen=True, eq=False)
class Job:
    """A function of the replicate number, ready to run for any range of numbers."""

    program: Program
    constants: Sequence[Array]
    shapes: PyTree
    finish: Finish | None = None
    batch_size: int | None = None
    progress: bool | None = None
    hint: str = ""
    """What to suggest if ``finish`` raises."""
    filled: float = 1
    """The share of the program's work that is not padding, and so takes time."""

    def run(self, numbers: range, fixed_count: bool = False, most: int = 0) -> PyTree:
        """Return the stacked replicates, as float64 on the host.

        ``fixed_count`` promises that this program never runs for more numbers (or for more than
        ``most``), so that its chunks can fit the run exactly.
        """
        if (program := self.program.for_a_run_of(len(numbers))) is not self.program:
            return replace(self, program=program).run(numbers, fixed_count, most)
        size = self._chunk_size(most or len(numbers), fixed_count)
        if self.program.placement.traced:
            return self._traced(numbers, size, None, None)
        # Only a run whose length is fixed may choose by it, or replicate i would depend on B.
        small = len(numbers) <= size <= _MOST_WORK_IN_NUMPY // self.program.cost.work
        quiet = not (self.finish or self.progress)
        if fixed_count and small and quiet and (step := self._in_numpy(size)):
            return _unpadded(step(self.constants, _cursor(numbers))[1], len(numbers))
        stacked: dict[None, PyTree] = {}

        def store(_: None, span: range, chunk: PyTree) -> None:
            if not stacked:  # With `finish`, the shapes are unknown until now.
                empty = jax.tree.map(lambda x: np.empty((len(numbers), *x.shape[1:])), chunk)
                stacked.setdefault(None, empty)  # Another thread may have got there first.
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
            with lock:  # Two threads may share a sum.
                if not sums:
                    sums.append(np.zeros((len(numbers) // each, *chunk.shape[1:])))
                np.add.at(sums[0], places, chunk[: len(span)])

        self._sweep(numbers, self._chunk_size(len(numbers), fixed_count=False), None, add)
        return sums[0]

    def start(self, numbers: range) -> Callable[[], PyTree]:
        """Begin `run`, and return a function that waits for its result.

        A run of one brief chunk is computed while the caller does other work. Any other run is
        over when this returns.
        """
        size = self._chunk_size(len(numbers), fixed_count=False)
        if len(numbers) <= size and self._can_run_unattended(len(numbers)):
            with unless_exhausted(), jax.enable_x64(True), jax.disable_jit(False):
                constants = self.program.placement.broadcast(self.constants)
                _, chunk = self._compiled(size, None, constants)(constants, _cursor(numbers))
                return functools.partial(self._collect, numbers, chunk)
        values = self.run(numbers)
        return lambda: values

    def _can_run_unattended(self, count: int) -> bool:
        """Whether a run needs no Python, no other thread or device, and no chance of Ctrl-C."""
        placement, cost = self.program.placement, self.program.cost
        needs_python = self.finish or self.progress or self.program.calls_python
        if needs_python or placement.traced or placement.sharded or is_concurrent():
            return False
        count = math.ceil(self.filled * count)
        return is_brief(cost, count) and threads_worth_starting(cost, count) == 1

    def _collect(self, numbers: range, chunk: PyTree) -> PyTree:
        with unless_exhausted():
            return _unpadded(chunk, len(numbers))
        return self.run(numbers)  # It knows how to go on in smaller chunks.

    def inline(self, capacity: int, count: jax.Array) -> jax.Array:
        """In a larger program, return the first ``count`` replicates in ``capacity`` rows."""

        def at_once(numbers: jax.Array) -> jax.Array:
            return self.program.evaluate_many(self.constants, numbers, count)[0]

        on_cpu = self.program.placement.on_cpu
        size = capacity if on_cpu else self._chunk_size(capacity, fixed_count=True)
        return in_slices(at_once, jnp.arange(capacity, dtype=np.int32), size, count)

    def reduce(self, numbers: range, summarise: Summarise, merge: Merge) -> PyTree:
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

        def fold(total: PyTree, span: range, chunk: PyTree) -> PyTree:
            if on_host:
                wanted = jax.tree.map(lambda leaf: np.asarray(leaf[: len(span)], np.float64), chunk)
                chunk = summarise(wanted, np.ones(len(span), bool))
            return chunk if total is None else merge(total, chunk)

        size = self._chunk_size(len(numbers), False, on_device)
        return functools.reduce(merge, self._sweep(numbers, size, on_device, fold))

    @property
    def _threads(self) -> int:
        placement = self.program.placement
        # Several devices must see launches in one order. The user's Python may not be
        # thread-safe, and if it calls JAX it needs one of XLA's threads to be free.
        python = self.finish or self.program.calls_python
        in_turn = placement.sharded or placement.traced or python or not placement.on_cpu
        return 1 if in_turn else cpu_threads()

    @property
    def _keeps_devices_apart(self) -> bool:
        """Whether results stay on their devices, lest a slow callback leave the others waiting."""
        placement = self.program.placement
        in_one_process = placement.sharded and placement.everywhere.is_fully_addressable
        return in_one_process and self.program.calls_python

    @functools.cached_property
    def _limit(self) -> ChunkLimit:
        placement = self.program.placement
        mapped = placement.traced and not placement.on_cpu
        return ChunkLimit.of(self.program, mapped_copies(self.constants) if mapped else 1)

    def _chunk_size(self, count: int, fixed_count: bool, summarise: Summarise | None = None) -> int:
        """Settle a run's chunk, from ``batch_size``, the platform's rule and the free memory."""
        placement, limit = self.program.placement, self._limit
        devices = len(placement.devices)

        def shared_out(size: int) -> int:
            return min(devices * _ceiling(size, devices), limit.fitted)

        def evened(size: int) -> int:
            even = fixed_count or placement.traced
            return shared_out(_ceiling(count, _ceiling(count, size)) if even else size)

        if self.batch_size is not None:
            most = count if fixed_count else 2 * power_of_two_below(count - 1)
            return shared_out(min(self.batch_size, most))
        cost, workers = self.program.cost, devices * self._threads
        if self.finish:
            return shared_out(host_chunk_size(cost))
        if placement.loops_over_rows and devices == 1:
            return evened(sliced_chunk_size(cost, count, workers))
        if placement.on_cpu:
            return evened(devices * cpu_chunk_size(cost, count, workers, placement.traced))
        first = devices * accelerator_chunk_size(cost, count, workers, limit.device_bytes)
        needed = functools.partial(self._bytes_needed, summarise=summarise)
        return limit.choose(lambda most: evened(min(first, most)), needed, summarise)

    def _bytes_needed(self, size: int, summarise: Summarise | None) -> int:
        cost, traced = self.program.cost, self.program.placement.traced
        try:
            forward = bytes_needed(self._compiled_from_types(size, summarise))
        except Exception as error:
            if is_exhaustion(error) or not traced:
                raise
            # It names an axis or a mesh of the caller's, so only its graph can tell.
            forward = _ARRAYS_ALIVE * 8 * cost.width * size
        return forward + (int(_HISTORY_COUNTED * 8 * cost.history * size) if traced else 0)

    def _compiled_from_types(self, size: int, summarise: Summarise | None) -> Executable:
        """Compile from the constants' types. Outside a trace, this is the program that runs."""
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

    def _chunk_function(self, size: int, summarise: Summarise | None) -> Callable[..., PyTree]:
        # The cache will hold this closure, so it must not hold the job's arrays.
        program, structure = self.program, jax.tree.structure(self.shapes)

        def chunk(constants: Sequence[Array], first: jax.Array, stop: jax.Array) -> PyTree:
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
    ) -> PyTree:
        # Reverse mode recomputes each chunk instead of storing every resample.
        chunk = jax.checkpoint(self._chunk_function(size, summarise), prevent_cse=False)

        def loop(constants: Sequence[Array]) -> PyTree:
            firsts = numbers.start + size * lax.iota(np.int32, _ceiling(len(numbers), size))

            def one(first: jax.Array) -> PyTree:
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
        fold: Callable[[PyTree, range, PyTree], PyTree],
    ) -> list[PyTree]:
        """Fold the chunks, in order, into one state for each thread."""
        placement = self.program.placement
        with jax.enable_x64(True):
            constants = placement.broadcast(self.constants)
        with unless_exhausted():  # Compile before the threads and their progress bar start.
            self._step(size, summarise, constants)
        if self.finish:
            chunks = self._chunks(numbers, size, summarise, constants)
            return [self._finished(self.finish, numbers, chunks, fold)]

        def work(span: range) -> Iterator[tuple[int, PyTree]]:
            state = None
            for piece, values in self._chunks(span, size, summarise, constants):
                state = fold(state, piece, values)
                yield len(piece), state

        cost, count = self.program.cost, math.ceil(self.filled * len(numbers))
        threads = min(self._threads, threads_worth_starting(cost, count))
        grain = min(size, slice_size(cost))
        share = grain * _ceiling(len(numbers), grain * threads)
        # Brief chunks let the caller's thread hear Ctrl-C soon enough.
        joins_in = is_concurrent() or is_brief(cost, min(size, count))
        brief = not self.progress and is_brief(cost, count)
        progress = False if brief else self.progress
        return run_spans(work, list(_cut(numbers, share)), progress, joins_in)

    def _step(self, size: int, summarise: Summarise | None, constants: list[Array]) -> Advance:
        with jax.enable_x64(True):
            # For a short run in Python, NumPy draws in less time than XLA compiles.
            step = self._in_numpy(size) if self.finish else None
            return step or self._compiled(size, summarise, constants)

    def _chunks(
        self, span: range, planned: int, summarise: Summarise | None, constants: list[Array]
    ) -> Iterator[tuple[range, PyTree]]:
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
                size = self._limit.halved(size, error)
        if size < planned:
            self._limit.fitted = min(self._limit.fitted, size)

    def _fetched(
        self, span: range, size: int, step: Advance, constants: list[Array]
    ) -> Iterator[tuple[range, PyTree]]:
        placement = self.program.placement
        cursor: Array = _cursor(span)
        if placement.sharded:
            (cursor,) = placement.broadcast([cursor])
        crowded = is_concurrent() and not (placement.on_cpu or self.program.calls_python)
        in_order = launch_lock if placement.sharded or crowded else contextlib.nullcontext()
        # Python leaves the other cores idle, so they draw its next chunk.
        ahead = 1 + bool(self.finish) if placement.on_cpu else self._chunks_ahead(size)
        running: deque[tuple[range, PyTree]] = deque()

        def oldest() -> tuple[range, PyTree]:
            piece, values = running.popleft()
            with letting_others_run():
                return piece, jax.tree.map(np.asarray, values)

        # The caller stores each chunk while the device works on those after it.
        for piece in _cut(span, size):
            with letting_others_run(), in_order, jax.enable_x64(True), jax.disable_jit(False):
                cursor, values = step(constants, cursor)
            running.append((piece, values if placement.on_cpu else jax.copy_to_host_async(values)))
            if len(running) >= ahead:
                yield oldest()
        while running:
            yield oldest()

    def _chunks_ahead(self, size: int) -> int:
        chunk_bytes = size * sum(8 * leaf.size for leaf in jax.tree.leaves(self.shapes))
        return min(_CHUNKS_AHEAD, _BYTES_AHEAD // max(chunk_bytes, 1) + 1)

    def _compiled(
        self,
        size: int,
        summarise: Summarise | None,
        constants: Sequence[Array | jax.ShapeDtypeStruct],
    ) -> Executable:
        placement, chunk = self.program.placement, self._chunk_function(size, summarise)

        def advance(constants: Sequence[Array], cursor: jax.Array) -> tuple[jax.Array, PyTree]:
            return cursor + np.array([size, 0], np.int32), chunk(constants, cursor[0], cursor[1])

        purpose = (size, summarise, jax.tree.structure(self.shapes))
        cursor = jax.ShapeDtypeStruct((2,), np.int32, sharding=placement.everywhere)
        results = placement.shared_out if self._keeps_devices_apart else placement.everywhere
        shardings = placement.everywhere, results
        return self.program.compiled(purpose, advance, shardings, constants, cursor)

    def _in_numpy(self, size: int) -> Advance | None:
        if (run := self.program.many_in_numpy(size)) is None:
            return None

        def advance(constants: Sequence[Array], cursor: Array) -> tuple[Array, PyTree]:
            numbers = np.minimum(cursor[0] + np.arange(size, dtype=np.int32), cursor[1] - 1)
            values = run([*map(np.asarray, constants), numbers])
            chunk = jax.tree.unflatten(jax.tree.structure(self.shapes), values)
            return cursor + np.array([size, 0], np.int32), chunk

        return advance

    def _finished(
        self,
        finish: Finish,
        numbers: range,
        chunks: Iterator[tuple[range, PyTree]],
        fold: Callable[[PyTree, range, PyTree], PyTree],
    ) -> PyTree:
        """Fold what Python makes of the chunks, on the caller's thread, which it may need."""
        state, left = None, numbers

        def deliver(values: PyTree) -> None:
            nonlocal state, left
            count = row_count(values)
            state, left = fold(state, left[:count], values), left[count:]
            bar.update(count)

        try:
            with progress_bar(len(numbers), self.progress) as bar:
                finish((part_of(chunk, 0, len(span)) for span, chunk in chunks), deliver)
        except Failed as failure:
            error = failure.error
        else:
            return state
        error.add_note(
            f"jaxresample: raised on resample {left.start}. To skip such resamples, "
            f"catch the error in your function and return NaN. {self.hint}".strip()
        )
        raise error


def _cursor(numbers: range) -> np.ndarray:
    return np.array([numbers.start, numbers.stop], np.int32)


def _unpadded(chunk: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count].astype(np.float64), chunk)


def _cut(span: range, size: int) -> Iterator[range]:
    return (span[start : start + size] for start in range(0, len(span), size))


def _ceiling(count: int, size: int) -> int:
    return -(-count // size)
