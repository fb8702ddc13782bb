"""Arrays whose rows are spread over devices, and sums over them that move no row."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxresample._base.arrays import PyTree, is_traced
from jaxresample._engine.cache import cached
from jaxresample._engine.settings import is_tracing
from jaxresample._engine.threads import launch_lock


@dataclass(frozen=True)
class Shards:
    """How the rows of an array are divided among a mesh's devices."""

    mesh: Mesh | AbstractMesh
    axes: tuple[Hashable, ...]
    """Those of the mesh along which the rows are cut."""
    rows: int

    @classmethod
    def of(cls, leaves: Sequence[object]) -> "Shards | None":
        """Return the shards of the first leaf whose rows lie on several devices, if any does."""
        for leaf in leaves:
            if isinstance(leaf, jax.Array) and leaf.ndim:
                found = cls(*_mesh_and_axes(leaf), len(leaf))
                if found.count > 1 and found.rows and found.rows % found.count == 0:
                    return found
        return None

    @property
    def count(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def each(self) -> int:
        return self.rows // self.count

    def own_index(self) -> jax.Array:
        return lax.axis_index(self.axes)

    def placed(self, tree: PyTree) -> PyTree:
        """Divide the rows of every leaf this way. Those that lie so already do not move."""
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes))
        if not is_tracing():
            return jax.device_put(tree, sharding)
        if AxisType.Explicit in self.mesh.axis_types:
            return jax.sharding.reshard(tree, sharding)
        return tree

    def sum(
        self,
        function: Callable[[PyTree, PyTree], PyTree],
        name: Hashable,
        rows: PyTree,
        shared: PyTree,
    ) -> PyTree:
        """The sum over the devices of ``function``, of each one's ``rows`` and of ``shared``.

        ``name`` is as for `Engine.call`. Outside a trace, the result is on the host.
        """

        def total(rows: PyTree, shared: PyTree) -> PyTree:
            return lax.psum(function(rows, shared), self.axes)

        if is_tracing():
            return self.mapped(total)(rows, shared)
        key = name, self, jax.config.read("jax_enable_x64")
        compiled = cached(key, lambda: jax.jit(self.mapped(total)))
        with launch_lock, jax.disable_jit(False):
            found = compiled(rows, jax.device_get(shared))
            return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0)), found)

    def mapped(
        self, function: Callable[[PyTree, PyTree], PyTree]
    ) -> Callable[[PyTree, PyTree], PyTree]:
        """Run ``function`` on each device's rows. It must give the same on all of them."""
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(PartitionSpec(self.axes), PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,
        )


def _mesh_and_axes(array: jax.Array) -> tuple[Any, tuple[Hashable, ...]]:
    sharding = jax.typeof(array).sharding if is_traced(array) else array.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.manual_axes:
        return None, ()
    mesh, first = sharding.mesh, next(iter(sharding.spec), None)
    axes = first if isinstance(first, tuple) else () if first is None else (first,)
    if is_traced(array):
        # A tracer does not say how it lies along the axes that are left to the compiler.
        return mesh, axes or mesh.auto_axes
    return mesh if is_tracing() else Mesh(mesh.devices, mesh.axis_names), axes
