"""A graph bound to devices, compiled at most once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxresample._arrays import Array, Tree
from jaxresample._engine.cache import cached
from jaxresample._engine.chunks import Cost, cost_of, in_slices, slice_size
from jaxresample._engine.lanes import off_main_thread
from jaxresample._graphs import folding
from jaxresample._graphs.fingerprint import Fingerprint, fingerprint
from jaxresample._graphs.graph import Graph
from jaxresample._graphs.rewrites import FASTER_ON_CPU, FASTER_ON_SEVERAL_CPUS, FINITE_DERIVATIVES

_AXIS = "replicates"


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]
    traced: bool
    sharded: bool

    @classmethod
    def create(cls, devices: tuple[Any, ...] | None, traced: bool) -> "Placement":
        if devices is not None:
            return cls(devices, traced, sharded=traced or len(devices) > 1)
        default = jax.default_device.value
        if default is None or isinstance(default, str):
            default = jax.local_devices(backend=default)[0]
        return cls((default,), traced, sharded=False)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def loops_over_rows(self) -> bool:
        """Whether a row-by-row loop pays. A trace might be differentiated or sent to a GPU."""
        return self.on_cpu and not self.traced

    @functools.cached_property
    def local_device(self) -> Any:
        """The device for work that is done once, which every process repeats for itself."""
        return next(d for d in self.devices if d.process_index == d.client.process_index())

    @functools.cached_property
    def local(self) -> Any:
        # Newer JAX replaces the class with a function.
        make = getattr(jax.sharding, "make_single_device_sharding", None)
        return (make or jax.sharding.SingleDeviceSharding)(self.local_device)

    @functools.cached_property
    def everywhere(self) -> Any:
        if not self.sharded:
            return self.local
        return NamedSharding(Mesh(np.array(self.devices), (_AXIS,)), PartitionSpec())

    def broadcast(self, arrays: Sequence[Array]) -> list[Array]:
        """Give every device a copy."""
        if not self.everywhere.is_fully_addressable:
            arrays = jax.device_get(arrays)
        return [_placed(array, self.everywhere) for array in arrays]


@dataclass(frozen=True, eq=False)
class Program:
    graph: Graph
    placement: Placement

    @functools.cached_property
    def key(self) -> Fingerprint:
        described = fingerprint(self.graph, with_derivatives=self.placement.traced)
        return Fingerprint((described, self.placement))

    def evaluate(self, values: Sequence[Array], repeated: bool = False) -> list[Array]:
        if self.placement.traced:
            return self.graph.replay(values, FINITE_DERIVATIVES)
        if not self.placement.on_cpu:
            return self.graph.replay(values, {})
        faster = FASTER_ON_SEVERAL_CPUS if self.placement.sharded else FASTER_ON_CPU
        if repeated and not self.cost.needs_long_slices and folding.pays(self.graph):
            faster = {**faster, **folding.REWRITES}
        return self.graph.replay(values, faster, into_draws=jax.config.read("jax_enable_x64"))

    @functools.cached_property
    def cost(self) -> Cost:
        return cached((self.key, "cost"), lambda: cost_of(self.graph))

    def evaluate_many(self, constants: Sequence[Array], numbers: Array, stop: Array) -> list[Array]:
        """Evaluate for each replicate number, each device taking its share.

        Numbers rise, and those from ``stop`` on are padding, whose values mean nothing.
        """

        def share(shared: Sequence[Array], own: Array, stop: Array) -> list[Array]:
            at_once = jax.vmap(lambda number: self.evaluate([*shared, number], repeated=True))
            valid = jnp.minimum(own, stop - 1)
            if not self.placement.loops_over_rows:
                return at_once(valid)
            wanted = jnp.minimum(stop - own[0], len(own))
            return in_slices(at_once, valid, slice_size(self.cost), wanted)

        mapped = share
        if self.placement.sharded:
            mapped = jax.shard_map(
                share,
                mesh=self.placement.everywhere.mesh,
                in_specs=(PartitionSpec(), PartitionSpec(_AXIS), PartitionSpec()),
                out_specs=PartitionSpec(_AXIS),
                check_vma=False,
            )
        return mapped(constants, numbers, stop)

    def call(self, constants: Sequence[Array]) -> list[Array]:
        if self.placement.traced:
            return self.jitted("call", self.evaluate)(constants)
        local = self.placement.local
        # A copy: the device may share a NumPy array's memory, and its owner may yet change it.
        # The compiled call then moves it, for less than `device_put` costs.
        constants = [
            _placed(value, local)
            if isinstance(value, jax.Array)
            else np.array(value, variable.aval.dtype)
            for value, variable in zip(constants, self.graph.inputs, strict=True)
        ]
        if not self.graph.equations:
            return self.evaluate([_placed(value, local) for value in constants])
        compiled = self.compiled("call", self.evaluate, local, constants)
        with jax.disable_jit(False):
            return compiled(constants)

    def jitted(self, purpose: Hashable, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """``function``, which must depend on this program and ``purpose`` alone, under jit."""
        return cached((self.key, purpose), lambda: jax.jit(lambda *args: function(*args)))

    def compiled(
        self, purpose: Hashable, function: Callable[..., Tree], sharding: Any, *arguments: Tree
    ) -> Callable[..., Tree]:
        """Like `jitted`, but ahead of time, so that no thread's JAX settings can recompile it."""

        def compile_it() -> Callable[..., Tree]:
            fresh = jax.jit(lambda *args: function(*args), out_shardings=sharding)
            with jax.disable_jit(False):
                traced = fresh.trace(*arguments)
                executable = traced.lower().compile()
            calls_python = "buffer_callback" in Graph.of(traced.jaxpr).primitive_names()
            return _interruptible(executable) if calls_python else executable

        return cached((self.key, purpose), compile_it)


def _interruptible(executable: Callable[..., Tree]) -> Callable[..., Tree]:
    """XLA would report a Ctrl-C that lands in a callback as an internal error."""
    x64 = jax.config.read("jax_enable_x64")

    def call(arguments: Tree) -> Tree:
        with jax.enable_x64(x64), jax.disable_jit(False):
            return executable(*arguments)

    return lambda *arguments: off_main_thread(lambda: call(arguments))


def _placed(array: Array, sharding: Any) -> Array:
    in_place = getattr(array, "sharding", None) == sharding
    return array if in_place else jax.device_put(array, sharding)
