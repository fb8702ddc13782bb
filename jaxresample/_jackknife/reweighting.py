"""A statistic as a function of weights, traced once for all the derivatives that are taken."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample, take
from jaxresample._core.choose import choose
from jaxresample._core.inspect import Problem
from jaxresample._data.labels import Labels
from jaxresample._derive.derivation import RowUse
from jaxresample._engine import Engine, Job
from jaxresample._jaxpr.fingerprint import fingerprint
from jaxresample._jaxpr.graph import Graph, type_of
from jaxresample._jaxpr.versions import CUSTOM_DERIVATIVES
from jaxresample._plans.base import STATIC

CUSTOM_RULES = CUSTOM_DERIVATIVES | {"call_hi_primitive"}

ArrayFunction = Callable[[jax.Array], jax.Array]
"""A function of one array: of the weights, of a step, or of a replicate's number."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Snapshot:
    """A function of one vector as it was traced, whatever later becomes of what it captured."""

    graph: Graph = field(metadata=STATIC)
    constants: Sequence[Array]

    @classmethod
    def of(
        cls,
        engine: Engine,
        set_up: Callable[[PyTree], Callable[[jax.Array], Array]],
        inputs: PyTree,
        vector: jax.ShapeDtypeStruct,
        name: Hashable = None,
    ) -> "Snapshot":
        """Run ``set_up(inputs)``, and trace the function that it returns."""

        def traced(inputs: PyTree) -> Snapshot:
            return cls(*engine.trace(set_up(inputs), vector)[:2])

        return engine.call(traced, inputs, name=name)

    def __call__(self, vector: Array) -> jax.Array:
        return self.graph.replay([*self.graph.in_own_types(self.constants), vector], {})[0]


@dataclass(frozen=True, eq=False)
class Reweighting:
    """A flat statistic as a function of one weight for each unit: a row, or a cluster."""

    name: str
    engine: Engine
    of_rows: Snapshot
    """It takes all the samples' weights, end to end."""
    sizes: tuple[int, ...]
    """Each sample's units."""
    estimate: Array
    epsilon: float
    clusters: Labels | None = None
    row_use: RowUse | None = None
    is_users: bool = True
    identity: Hashable = None
    """Equal for statistics that compute the same, if that is known without their graphs."""

    @classmethod
    def of(cls, problem: Problem, clusters: Labels | None = None) -> "Reweighting":
        statistic, sizes, dtype = problem.statistic, problem.data.sizes, problem.on_device.dtype
        # Mass that moves between clusters of unequal size changes the number of rows.
        keeps_size = clusters is None or bool(clusters.sizes.min() == clusters.sizes.max())
        ends = np.cumsum(sizes)[:-1].tolist()

        def set_up(data: Sample) -> Callable[[jax.Array], Array]:
            weigh = statistic.weigher_at_full_size(data) if keeps_size else statistic.weigher(data)
            return lambda weights: problem.layout.flatten(weigh(jnp.split(weights, ends)), dtype)

        # A plain function's identity says nothing of what it does at other sizes.
        name = "weights" if keeps_size or statistic.is_built_in else None
        strategy, weights = choose(problem, name=name), jax.ShapeDtypeStruct((sum(sizes),), dtype)
        return cls(
            statistic.name,
            problem.engine,
            Snapshot.of(problem.engine, set_up, strategy.inputs, weights, strategy.identity),
            sizes if clusters is None else (clusters.count,),
            problem.estimate,
            problem.epsilon,
            clusters,
            problem.row_use,
            statistic.is_users,
            strategy.identity,
        )

    @property
    def dtype(self) -> np.dtype:
        return type_of(self.of_rows.graph.inputs[-1]).dtype

    def prepare(self, name: Hashable, build: Callable[..., Callable], *inputs: PyTree) -> Job:
        """Compile the function of a replicate's number that ``build(statistic, *inputs)`` returns.

        Programs of one ``name`` are shared between calls, so every array that ``build`` uses must
        be among ``inputs``.
        """
        graph, identity = self.of_rows.graph, self.identity
        if identity is None and not graph.primitive_names() & CUSTOM_RULES:
            identity = fingerprint(graph, with_derivatives=False)

        def set_up(constants: list[Array], codes: Array | None, *inputs: PyTree) -> Callable:
            of_rows = replace(self.of_rows, constants=constants)
            return build(lambda x: of_rows(x if codes is None else take(x, codes)), *inputs)

        own = self.of_rows.constants, self.clusters and self.clusters.codes
        name = identity and (identity, self.sizes, name)
        return self.engine.prepare(set_up, *own, *inputs, name=name)
