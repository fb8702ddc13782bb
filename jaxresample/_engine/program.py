"""A graph bound to devices, compiled at most once."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxresample._base.arrays import Array, PyTree
from jaxresample._engine.cache import cached, noted
from jaxresample._engine.chunks import Cost, cost_of, in_slices, slice_size, work_of
from jaxresample._engine.settings import matmul_precision
from jaxresample._engine.threads import off_main_thread
from jaxresample._jaxpr import callbacks, cpu, derivatives, interpreter, linalg, versions
from jaxresample._jaxpr.fingerprint import Fingerprint, fingerprint
from jaxresample._jaxpr.graph import Graph, rewritten, trace, type_of
from jaxresample._jaxpr.interpreter import Evaluator

_AXIS = "replicates"
_MOST_WORK_IN_A_RUN = 2**28  # NumPy takes about a twentieth of a second for this much.
_MOST_WORK_ONCE = 2**19  # NumPy takes about a millisecond, and compiling a hundred.


@dataclass(frozen=True)
class Placement:
    """The devices that a call runs on, and whether it is inside a JAX transformation."""

    devices: tuple[jax.Device, ...]
    traced: bool
    sharded: bool

    @classmethod
    def create(cls, devices: tuple[jax.Device, ...] | None, traced: bool) -> "Placement":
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
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    @functools.cached_property
    def local(self) -> Sharding:
        """The device for work that is done once, which every process repeats for itself."""
        own = next(d for d in self.devices if d.process_index == d.client.process_index())
        return versions.single_device_sharding(own)

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    @functools.cached_property
    def everywhere(self) -> Sharding:
        """The sharding that gives every device a whole copy."""
        return NamedSharding(self.mesh, PartitionSpec()) if self.sharded else self.local

    @functools.cached_property
    def shared_out(self) -> Sharding:
        """Each device's own share of a chunk."""
        return NamedSharding(self.mesh, PartitionSpec(_AXIS))

    def broadcast(self, arrays: Sequence[Array]) -> list[Array]:
        """Give every device a copy. A single CPU reads NumPy's own."""
        if self.on_cpu and not self.sharded:
            return [x if isinstance(x, np.ndarray) else _placed(x, self.local) for x in arrays]
        if not self.everywhere.is_fully_addressable:
            arrays = jax.device_get(arrays)
        return [_placed(array, self.everywhere) for array in arrays]


@dataclass(frozen=True, eq=False)
class Program:
    """A graph on its devices. Whatever is compiled from it is cached by what it computes."""

    graph: Graph
    placement: Placement
    eager: bool = field(default=False, kw_only=True)
    """Whether NumPy may run it, if it is too small to be worth compiling."""
    rotates: bool = field(default=False, kw_only=True)
    """Whether tiny SVDs go by Jacobi rotations."""

    @functools.cached_property
    def key(self) -> Fingerprint:
        described = fingerprint(self.graph, with_derivatives=self.placement.traced)
        # A graph that was traced inside shard_map is tied to that mesh.
        mesh = self.placement.traced and jax.sharding.get_abstract_mesh()
        return Fingerprint((described, self.placement, mesh, self.rotates))

    @functools.cached_property
    def calls_python(self) -> bool:
        return cached((self.key, "calls"), lambda: self._uses(callbacks.REWRITES))

    def for_a_run_of(self, count: int) -> "Program":
        """Return the variant of this program that suits ``count`` replicates."""
        if self.eager and count * self.cost.work > _MOST_WORK_IN_A_RUN:
            return replace(self, eager=False).for_a_run_of(count)
        long = self.placement.loops_over_rows and count >= linalg.FEWEST_REPLICATES_TO_ROTATE
        if long and not self.rotates and cached((self.key, "svd"), lambda: self._uses(["svd"])):
            return replace(self, rotates=True)
        return self

    def evaluate_one(self, values: Sequence[Array]) -> list[jax.Array]:
        return self._made_safe(self._evaluate)(values)

    def _uses(self, primitives: Iterable[str]) -> bool:
        return not self.graph.primitive_names().isdisjoint(primitives)

    def _made_safe(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Rewrite what could hang or be rounded on XLA's threads. It must follow any ``vmap``."""
        rewrites = dict(
            callbacks.ON_A_CPU if self.placement.loops_over_rows else callbacks.REWRITES
        )
        if self.placement.devices[0].platform == "cpu":  # Whichever routes it runs.
            rewrites |= linalg.rewrites(self.placement.traced, self.rotates)
        return rewritten(function, rewrites) if self._uses(rewrites) else function

    def _evaluate(self, values: Sequence[Array], repeated: bool = False) -> list[jax.Array]:
        if self.placement.traced:
            graph = derivatives.with_rules_at(matmul_precision(), self.graph)
            replay = functools.partial(graph.replay, rewrites=derivatives.FINITE_DERIVATIVES)
            if derivatives.decomposes(graph):
                return derivatives.differentiable_at_ties(replay)(values)
            return replay(values)
        if not self.placement.on_cpu:
            return self.graph.replay(values, {})
        faster = cpu.SORT_IN_XLA if self.placement.sharded else cpu.SORT_IN_NUMPY
        if not repeated:
            faster = {**faster, **cpu.WIDE_SUMS}
        elif not self.cost.needs_long_slices and cpu.folding_pays(self.graph):
            faster = {**faster, **cpu.FOLDED_REDUCTIONS}
        return self.graph.replay(values, faster, into_draws=jax.config.read("jax_enable_x64"))

    @functools.cached_property
    def cost(self) -> Cost:
        return cached((self.key, "cost"), lambda: cost_of(self.graph))

    def evaluate_many(
        self, constants: Sequence[Array], numbers: jax.Array, stop: jax.Array
    ) -> list[jax.Array]:
        """Evaluate for each replicate number, each device taking its share.

        Numbers rise, and those from ``stop`` on are padding, whose values mean nothing.
        """

        def share(shared: Sequence[Array], own: jax.Array, stop: jax.Array) -> list[jax.Array]:
            def one(number: jax.Array) -> list[jax.Array]:
                return self._evaluate([*shared, number], repeated=True)

            at_once, valid = self._made_safe(jax.vmap(one)), jnp.minimum(own, stop - 1)
            if self.placement.traced and linalg.is_in_a_derivative_rule(self.graph):
                in_turn = functools.partial(lax.map, self._made_safe(one))
                return lax.platform_dependent(valid, cpu=in_turn, default=at_once)
            if not self.placement.loops_over_rows:
                return at_once(valid)
            wanted = jnp.minimum(stop - own[0], len(own))
            return in_slices(at_once, valid, slice_size(self.cost), wanted)

        mapped = share
        if self.placement.sharded:
            mapped = jax.shard_map(
                share,
                mesh=self.placement.mesh,
                in_specs=(PartitionSpec(), PartitionSpec(_AXIS), PartitionSpec()),
                out_specs=PartitionSpec(_AXIS),
                check_vma=False,
            )
        return mapped(constants, numbers, stop)

    def call(self, constants: Sequence[Array]) -> Sequence[Array]:
        """Run the graph once: inline in a trace, in NumPy if it is small, or else compiled."""
        if self.placement.traced:
            return self.jitted("call", self.evaluate_one)(constants)
        if self._once_in_numpy is not None:
            pairs = zip(constants, self.graph.inputs, strict=True)
            return self._once_in_numpy([np.array(x, type_of(each).dtype) for x, each in pairs])
        local = self.placement.local
        # A copy: the device may share a NumPy array's memory, and its owner may yet change it.
        # The compiled call then moves it, for less than `device_put` costs.
        constants = [
            _placed(value, local)
            if isinstance(value, jax.Array)
            else np.array(value, type_of(variable).dtype)
            for value, variable in zip(constants, self.graph.inputs, strict=True)
        ]
        if not self.graph.equations:
            return self._evaluate([_placed(value, local) for value in constants])
        compiled = self.compiled("call", self.evaluate_one, local, constants)
        with jax.disable_jit(False):
            return compiled(constants)

    @functools.cached_property
    def in_numpy(self) -> Evaluator | None:
        """The graph as a function of NumPy arrays, if every step has a rule."""
        return noted((self.key, "eager"), lambda: interpreter.in_numpy(self.graph))

    @functools.cached_property
    def work(self) -> int:
        return noted((self.key, "work"), lambda: work_of(self.graph))

    @functools.cached_property
    def _once_in_numpy(self) -> Evaluator | None:
        return self.in_numpy if self._suits_numpy and self.work <= _MOST_WORK_ONCE else None

    def many_in_numpy(self, size: int) -> Evaluator | None:
        """Return a NumPy function of the constants and ``size`` replicate numbers, if possible."""

        def prepare() -> Evaluator | None:
            def many(constants: list[jax.Array], numbers: jax.Array) -> list[jax.Array]:
                return jax.vmap(lambda at: self.graph.replay([*constants, at], {}))(numbers)

            types = [each.aval for each in self.graph.inputs[:-1]]
            with jax.enable_x64(True):
                graph, captured, _ = trace(many, types, jax.ShapeDtypeStruct((size,), np.int32))
            run = interpreter.in_numpy(graph)
            return run and (lambda values: run([*map(np.asarray, captured), *values]))

        return cached((self.key, "eager", size), prepare) if self._suits_numpy else None

    @functools.cached_property
    def _suits_numpy(self) -> bool:
        if not (self.eager and self.placement.loops_over_rows) or self.placement.sharded:
            return False
        ends = (*self.graph.inputs, *self.graph.outputs)
        return all(isinstance(type_of(each).dtype, np.dtype) for each in ends)

    def jitted(self, purpose: Hashable, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Return ``function`` under jit. It must depend only on this program and ``purpose``."""
        return cached((self.key, purpose), lambda: jax.jit(lambda *args: function(*args)))

    def compiled(
        self,
        purpose: Hashable,
        function: Callable[..., PyTree],
        sharding: Sharding | tuple[Sharding, ...],
        *arguments: PyTree,
    ) -> "Executable":
        """Like `jitted`, but ahead of time, so that no thread's JAX settings can recompile it."""

        def compile_it() -> Executable:
            fresh = jax.jit(lambda *args: function(*args), out_shardings=sharding)
            with jax.disable_jit(False):
                traced = fresh.trace(*arguments)
                executable = off_main_thread(traced.lower().compile)
            sorts_in_numpy = "buffer_callback" in Graph.of(traced.jaxpr).primitive_names()
            calls_python = sorts_in_numpy or self.calls_python
            return _Interruptible(executable) if calls_python else executable

        return cached((self.key, purpose), compile_it)


@dataclass(frozen=True)
class _Interruptible:
    """A compiled program with callbacks. XLA would report a Ctrl-C in one as an internal error."""

    executable: jax.stages.Compiled

    def __call__(self, *arguments: PyTree) -> PyTree:
        return off_main_thread(lambda: self.executable(*arguments))

    def memory_analysis(self) -> Any:
        return self.executable.memory_analysis()


Executable: TypeAlias = jax.stages.Compiled | _Interruptible


def _placed(array: Array, sharding: Sharding) -> Array:
    in_place = getattr(array, "sharding", None) == sharding
    return array if in_place else jax.device_put(array, sharding)
