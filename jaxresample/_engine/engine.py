"""Where and how a call runs: precision, devices, and host or traced."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxresample._arrays import Tree
from jaxresample._engine.graph import trace
from jaxresample._engine.job import Job
from jaxresample._engine.program import Placement, Program


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or another transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


@dataclass(frozen=True)
class Engine:
    """Compiles and runs closures. Whatever arrays they capture become arguments."""

    placement: Placement
    x64: bool
    batch_size: int | None = None
    progress: bool | None = None

    @classmethod
    def create(
        cls,
        needs_float64: bool,
        batch_size: int | None = None,
        progress: bool | None = None,
        devices: tuple[Any, ...] | None = None,
    ) -> "Engine":
        traced = is_tracing()
        # Inside a transformation the precision is the caller's to choose.
        x64 = jax.config.read("jax_enable_x64") or (needs_float64 and not traced)
        return cls(Placement.create(devices, traced), x64, batch_size, progress)

    @property
    def traced(self) -> bool:
        return self.placement.traced

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """Set JAX's precision for this thread alone."""
        with jax.enable_x64(self.x64):
            yield

    def put(self, tree: Tree) -> Tree:
        """Move arrays to the device, so that closures over them are traced, not evaluated."""
        with self.precision():
            if self.traced:
                return jax.tree.map(jnp.asarray, tree)
            return jax.device_put(tree, self.placement.local)

    def fetch(self, tree: Tree) -> Tree:
        """Copy device arrays to the host, unless the call is traced."""
        return tree if self.traced else jax.tree.map(np.array, tree)

    def call(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """Run ``function`` once, compiled, leaving its result on the device."""
        with self.precision():
            graph, constants, shapes = trace(function, *arguments)
            values = [*constants, *jax.tree.leaves(arguments)]
            outputs = Program(graph, self.placement).call(values)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def prepare(
        self,
        build: Callable[[], Callable[[Any], Tree]],
        finish: Callable[[Tree], Tree] | None = None,
    ) -> Job:
        """Run ``build`` once, and return a job for the function of a replicate number it gives.

        ``finish``, if given, is plain Python that the host applies to each replicate.
        """
        traces = []

        def set_up() -> Tree:
            graph, constants, shapes = trace(build(), jax.ShapeDtypeStruct((), np.int32))
            traces.append((graph, shapes))
            return constants

        constants = self.call(set_up)
        graph, shapes = traces[0]
        if finish is not None:
            finish = self.precision()(finish)
        program = Program(graph, self.placement)
        return Job(program, constants, shapes, finish, self.batch_size, self.progress)
