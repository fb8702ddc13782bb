"""Where and how a call runs: precision, devices, and host or traced."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, take
from jaxresample._engine.cache import cached
from jaxresample._engine.chunks import in_slices
from jaxresample._engine.finishing import Finish
from jaxresample._engine.job import Job
from jaxresample._engine.program import Placement, Program
from jaxresample._engine.settings import is_tracing, matmul_precision
from jaxresample._jaxpr.division import with_exact_quotients
from jaxresample._jaxpr.graph import Graph, Trace, trace
from jaxresample._jaxpr.widening import trace_widened

_T = TypeVar("_T")


@dataclass(frozen=True)
class Engine:
    """Compiles and runs closures. Whatever arrays they capture become arguments."""

    placement: Placement
    x64: bool
    wide: bool
    """Whether the data are float64, so that JAX's unasked float32 is to be widened."""
    batch_size: int | None = None
    progress: bool | None = None
    eager: bool = False
    """Whether NumPy may run small programs. It rounds a little otherwise than XLA does."""

    @classmethod
    def create(
        cls,
        needs_float64: bool,
        batch_size: int | None = None,
        progress: bool | None = None,
        devices: tuple[jax.Device, ...] | None = None,
    ) -> "Engine":
        """Return the engine for a call that is made here and now, traced or not."""
        traced = is_tracing()
        # Inside a transformation the precision is the caller's to choose.
        x64 = jax.config.read("jax_enable_x64") or (needs_float64 and not traced)
        return cls(
            Placement.create(devices, traced), x64, x64 and needs_float64, batch_size, progress
        )

    @property
    def traced(self) -> bool:
        return self.placement.traced

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """Set JAX's precision for this thread alone."""
        with jax.enable_x64(self.x64):
            yield

    def put(self, tree: PyTree) -> PyTree:
        """Move arrays to the device, so that closures over them are traced, not evaluated."""
        with self.precision():
            if self.traced:
                return jax.tree.map(jnp.asarray, tree)
            return jax.device_put(tree, self.placement.local)

    def fetch(self, tree: PyTree) -> PyTree:
        """Copy device arrays to the host, unless the call is traced."""
        return tree if self.traced else jax.tree.map(np.array, tree)

    def call(
        self, function: Callable[..., PyTree], *arguments: PyTree, name: Hashable = None
    ) -> PyTree:
        """Run ``function`` once, compiled, leaving its result on the device.

        A ``name`` promises that all functions with that name compute the same thing from their
        arguments, so that even tracing can be skipped.
        """
        return self.stage(function, *arguments, name=name)()

    def stage(
        self, function: Callable[..., PyTree], *arguments: PyTree, name: Hashable = None
    ) -> Callable[[], PyTree]:
        """Trace ``function`` now, and return what compiles and runs it, as `call` would."""
        with self.precision():
            run = self._remembered(
                name, arguments, lambda: self._runner(*self.trace(function, *arguments))
            )
        return self.precision()(lambda: run(arguments))

    def stage_for_each(
        self,
        function: Callable[[PyTree], PyTree],
        inputs: Sequence[PyTree],
        capacity: int,
        name: Hashable,
    ) -> Callable[[], PyTree]:
        """Stage one program for up to ``capacity`` inputs of one type, giving stacked arrays."""

        def for_each(stacked: PyTree, count: jax.Array) -> PyTree:
            def of_one(places: jax.Array) -> PyTree:
                value = function(take(stacked, places[0]))
                return jax.tree.map(lambda leaf: leaf[None], value)

            return in_slices(of_one, jnp.arange(capacity, dtype=np.int32), 1, count)

        filled = [*inputs, *[inputs[0]] * (capacity - len(inputs))]
        stacked = jax.tree.map(lambda *leaves: np.array(leaves), *filled)
        run = self.stage(for_each, stacked, np.int32(len(inputs)), name=name)
        return lambda: jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[: len(inputs)]), run())

    def inline(
        self, function: Callable[[jax.Array], Array], capacity: int, count: jax.Array | np.integer
    ) -> jax.Array:
        """In a staged function, compute ``count`` replicates in ``capacity`` rows."""
        graph, constants, shapes = self.trace(function, jax.ShapeDtypeStruct((), np.int32))
        job = Job(Program(graph, self.placement), constants, shapes)
        return job.inline(capacity, jnp.asarray(count))

    def trace(self, function: Callable[..., PyTree], *arguments: PyTree) -> Trace:
        """Trace ``function`` at this engine's precision."""
        with self.precision():
            tracer = trace_widened if self.wide else trace
            return with_exact_quotients(*tracer(function, *arguments))

    def prepare(
        self,
        build: Callable[..., Callable[[jax.Array], PyTree]],
        *arguments: PyTree,
        finish: Finish | None = None,
        name: Hashable = None,
        hint: str = "",
    ) -> Job:
        """Run ``build`` once, and return a job for the function of a replicate number it gives.

        ``finish``, if given, is plain Python that makes replicates of what that function draws.
        """

        def trace_both() -> tuple[Callable[[PyTree], PyTree], Program, PyTree]:
            replicates = []

            def set_up(*inputs: PyTree) -> PyTree:
                number = jax.ShapeDtypeStruct((), np.int32)
                graph, constants, shapes = self.trace(build(*inputs), number)
                replicates.append((Program(graph, self.placement, eager=self.eager), shapes))
                return constants

            return self._runner(*self.trace(set_up, *arguments)), *replicates[0]

        with self.precision():
            set_up, program, shapes = self._remembered(name, arguments, trace_both)
            constants = program.graph.in_own_types(set_up(arguments))
        if finish is not None:
            finish = self.precision()(finish)
        return Job(program, constants, shapes, finish, self.batch_size, self.progress, hint)

    def _runner(
        self, graph: Graph, constants: list[jax.Array], shapes: PyTree
    ) -> Callable[[PyTree], PyTree]:
        program = Program(graph, self.placement, eager=self.eager)
        unflatten = functools.partial(jax.tree.unflatten, jax.tree.structure(shapes))
        return lambda inputs: unflatten(program.call([*constants, *jax.tree.leaves(inputs)]))

    def _remembered(self, name: Hashable, arguments: PyTree, make: Callable[[], _T]) -> _T:
        if name is None or self.traced:
            return make()
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        settings = self.placement, self.x64, self.wide, self.eager, matmul_precision()
        return cached((name, structure, types, settings), make)
