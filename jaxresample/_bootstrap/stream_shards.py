"""The stream of arrays that are sharded by rows: each device adds up its own blocks."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, PyTree, divide, is_traced, namespace, root, take
from jaxresample._base.errors import collected_doubts, withheld_warnings
from jaxresample._bootstrap.acceleration import Acceleration
from jaxresample._bootstrap.recomputed import Recomputed, blocks_of_table
from jaxresample._bootstrap.result import BootstrapResult, Source
from jaxresample._bootstrap.sample import bootstrap_sample
from jaxresample._bootstrap.stream import (
    PIVOT_ROWS,
    SLICE_ROWS,
    TRIAL_ROWS,
    BlockConstants,
    BlockSums,
    Stream,
    StreamValues,
    bootstrap_stream,
    checked_at,
    derive_for_blocks,
    poisson_sums,
)
from jaxresample._core.call import Call, traceable
from jaxresample._core.inspect import layout_of, require_unchanged
from jaxresample._core.reference import attempt
from jaxresample._data.encodings import (
    IntegerEncoding,
    Record,
    encodings_in,
    is_encoded,
    keeping_order,
)
from jaxresample._data.labels import Labels, combined, names_in, require_one_a_row
from jaxresample._data.options import engine_for, one_of, optional_flag
from jaxresample._derive.steps import Underivable
from jaxresample._engine import Engine, is_tracing
from jaxresample._engine.chunks import power_of_two_below
from jaxresample._engine.progress import progress_bar
from jaxresample._engine.shards import Shards
from jaxresample._plans.cluster_ids import halves_on_device, ids_of, in_halves
from jaxresample._plans.poisson import place_after, place_of
from jaxresample._schemes.clusters import FEW_CLUSTERS, check_cluster_count
from jaxresample._schemes.poisson import Poisson
from jaxresample._statistics.metrics import OfMatches, OfTwoClasses

_ROWS_THAT_CROSS = 32
# Counts drawn between two looks for Ctrl-C, on each device.
_CPU_STEP, _ACCELERATOR_STEP = 2**28, 2**35


def bootstrap_sharded(
    call: Call, shards: Shards, scheme: object, seed: Array, count: int, keep: bool
) -> BootstrapResult:
    """Bootstrap the rows where they lie if the statistic allows, and otherwise gather them."""
    assert isinstance(scheme, Poisson)
    # The result keeps the call for `extend`, and the user may change a NumPy array meanwhile.
    call = replace(call, data=_map_arrays(_copy, call.data), args=_map_arrays(_copy, call.args))
    gathered = functools.partial(bootstrap_sample, call, scheme, seed, keep=keep)
    again = functools.partial(bootstrap_sharded, call, shards, scheme, seed, keep=keep)
    stream = _open_stream(call, shards, scheme, _Rerun(again, gathered))
    return bootstrap_stream(stream, seed, count, keep) if stream else gathered(count)


def _open_stream(
    call: Call, shards: Shards, scheme: Poisson, rerun: "_Rerun"
) -> "_ShardStream | None":
    """Check the statistic and the rows. Return None if the rows must be gathered."""
    labels = names_in(scheme, values=call.data)
    required = ("Poisson", True) if scheme.paired else None
    trial = replace(call, data=_map_arrays(_stand_in, call.data))
    first = attempt(lambda: trial.read(required, least_rows=0, designs=labels)).value
    if first is None or first.for_host().why_in_python or not first.paired:
        return None
    model, statistic = first.arguments, call.read_statistic()
    if not statistic.is_users:  # Classes were numbered from the stand-ins.
        model = jax.tree.map(lambda x: x.values if is_encoded(x) else x, model, is_leaf=is_encoded)
    leaves = [leaf for pair in zip(model, call.data, strict=True) for leaf in _matching(*pair)]
    are_numbers = all(type(each) is IntegerEncoding for each in encodings_in(model))
    if not are_numbers or any(len(leaf) != shards.rows for leaf in leaves):
        return None

    engine = engine_for(np.float64, call.batch_size, False)
    dtype = np.result_type(first.dtype if engine.traced else np.float64)
    engine = replace(engine, wide=engine.x64 and dtype == np.float64)
    with engine.precision(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
        statistic = statistic.bind(traceable(call.args, engine), True)
        try:
            derivation = derive_for_blocks(statistic, model, dtype, engine.traced)
            derivation = checked_at(derivation, shards.rows)
            sums = BlockSums.of(derivation, layout_of(derivation.shapes, statistic, first.columns))
        except Underivable:
            return None

    clusters = combined(labels, call.data) if labels else scheme.clusters
    devices = _DeviceSums(shards, sums, dtype, call.batch_size)
    gathered = None
    with engine.precision():
        placed, ids = shards.placed((leaves, _cluster_ids(clusters, shards.rows)))
        pivot_rows, missing, infinite = devices.survey(placed)
        if not engine.traced:
            if _must_omit_rows(missing, infinite, call.nan_policy):
                return None
            shown = pivot_rows
            if isinstance(statistic, OfMatches | OfTwoClasses):
                shown = [devices.few_distinct(x, FEW_CLUSTERS).astype(dtype) for x in placed]
            statistic.check(jax.tree.unflatten(jax.tree.structure(model), shown))
            if isinstance(clusters, jax.Array):
                check_cluster_count(len(devices.few_distinct(ids, FEW_CLUSTERS)))
            if all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
                gathered = rerun.gathered
    constants = BlockConstants(derivation.captured, pivot_rows)
    progress = optional_flag("progress", call.progress)
    return _ShardStream(
        sums, constants, engine, call.nan_policy, rerun, devices, placed, ids, progress, gathered
    )


@dataclass
class _ShardStream(Stream):
    sums: BlockSums
    constants: BlockConstants
    engine: Engine
    nan_policy: str
    rerun: Source
    devices: "_DeviceSums"
    leaves: list[Array]
    ids: Array | None
    """Each row's cluster, if there are clusters."""
    progress: bool | None
    gathered: Callable[[int], BootstrapResult] | None = None

    def __post_init__(self) -> None:
        clustered = "its jackknife would have to gather each cluster's rows"
        self.why_no_bca = None if self.ids is None else clustered

    def totals(self, seed: Array, count: int) -> Array:
        with self.engine.precision():
            rows = self.leaves, self.ids
            return self.devices.totals(rows, self.constants, seed, count, self.progress)

    def values(self, totals: Array) -> StreamValues:
        if not self.engine.traced:
            return super().values(totals)
        estimate, replicates, lost = self.devices.values(self.constants, totals)
        # A trace cannot warn, so what is lost becomes NaN.
        return StreamValues(
            jnp.where(lost, np.nan, estimate), jnp.where(lost[None], np.nan, replicates), lost
        )

    def acceleration(self, totals: Array, values: StreamValues) -> Array | None:
        if self.why_no_bca:
            return None
        with self.engine.precision():
            return self.devices.acceleration(self.leaves, self.constants, totals[0], values)


@dataclass(frozen=True)
class _DeviceSums:
    """The programs that each device runs on its own rows. They are cached, so it holds no array."""

    shards: Shards
    sums: BlockSums
    dtype: np.dtype
    batch_size: int | None

    def survey(self, leaves: list[Array]) -> tuple[list[Array], Array, Array]:
        """Return pivot rows from every device, and whether any value is NaN, or infinite."""
        shards, dtype = self.shards, self.dtype
        few = max(min(_ROWS_THAT_CROSS // shards.count, shards.each // 4), 1)
        turns, owners = np.divmod(np.arange(PIVOT_ROWS), shards.count)
        places = (turns % few * shards.each // few).astype(np.int32)

        def look(leaves: list[jax.Array], _: None) -> PyTree:
            own = shards.own_index() == owners
            rows = [take(lax.stop_gradient(leaf), places).astype(dtype) for leaf in leaves]
            rows = [jnp.where(own.reshape(-1, *[1] * (x.ndim - 1)), x, 0) for x in rows]
            flags = (sum(test(x).any() for x in leaves) for test in (jnp.isnan, jnp.isinf))
            return rows, *flags

        return shards.sum(look, ("survey", dtype), leaves, None)

    def few_distinct(self, column: Array, most: int) -> np.ndarray:
        """Return a column's distinct values but NaN, or at least ``most`` of them."""
        shards = self.shards

        def smallest(column: jax.Array, _: None) -> jax.Array:
            column = column.astype(np.int32) if column.dtype == bool else column
            largest = jnp.nanmax(column)

            def following(last: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
                return jnp.where(column > last, column, largest).min(), last

            found = lax.scan(following, jnp.nanmin(column), length=most)[1]
            return jnp.where((np.arange(shards.count) == shards.own_index())[:, None], found, 0)

        found = np.unique(shards.sum(smallest, ("distinct", most), column, None))
        return found[found == found]

    def totals(
        self,
        rows: tuple[list[Array], Array | None],
        constants: BlockConstants,
        seed: Array,
        count: int,
        progress: bool | None,
    ) -> Array:
        """Return the sample's totals and each replicate's. ``rows`` is the leaves and the ids."""
        firsts = [at * self.shards.each for at in range(self.shards.count)]
        places = np.array(list(map(place_of, firsts)))
        # Each random word serves two rows, so a block must start on an even one.
        odd = np.array([first % 2 for first in firsts], np.int32)

        def of_block(rows: PyTree, shared: PyTree, start: jax.Array) -> jax.Array:
            (leaves, ids), (constants, seed), device = rows, shared, self.shards.own_index()
            table, _, own = self._table(leaves, constants, start - take(odd, device))
            if ids is None:
                where = place_after(take(places, device), start)
            else:
                where = take(ids, own) if ids.ndim == 2 else halves_on_device(take(ids, own))
            job = poisson_sums(self._engine(), seed, table, np.int32(len(table)), where)
            return jnp.concatenate([table.sum(axis=0)[None], job.run(range(count))])

        shared = constants, seed
        return self._add_blocks(of_block, ("totals", count), rows, shared, count, progress)

    def values(self, constants: BlockConstants, totals: Array) -> StreamValues:
        """Under a transformation, compute the statistic from the totals on every device."""
        on_each = self.shards.mapped(lambda _, shared: self.sums.values(self._engine(), *shared))
        return on_each(None, (constants, totals))

    def acceleration(
        self, leaves: list[Array], constants: BlockConstants, totals: Array, values: StreamValues
    ) -> Array:
        """Return BCa's acceleration, from sums of powers of each device's jackknife values."""

        def of_block(leaves: list[Array], shared: PyTree, start: jax.Array) -> jax.Array:
            constants, totals, estimate, unit = shared
            table, wanted, _ = self._table(leaves, constants, start)
            left_out, _ = self.sums.evaluate(self._engine(), constants, totals[None] - table)
            gaps = (left_out - estimate[None]) / unit[None]
            usable = wanted[:, None] & jnp.isfinite(gaps)
            gaps = jnp.where(usable, gaps, 0)
            powers = usable.astype(gaps.dtype), gaps, gaps**2, gaps**3
            return jnp.stack([power.sum(axis=0) for power in powers])

        estimate, xp = values.estimate, namespace(values)
        with np.errstate(invalid="ignore"):
            unit = xp.nan_to_num(abs(values.replicates - estimate[None]), posinf=0).max(axis=0)
        unit = xp.where(unit > 0, unit, 1)
        unit = lax.stop_gradient(unit) if is_traced(unit) else unit
        shared = constants, totals, estimate, unit
        work = self.sums.width * self.sums.layout.size
        count, first, second, third = self._add_blocks(of_block, "BCa", leaves, shared, work, False)
        mean = divide(first, count, otherwise=0)
        squares = xp.maximum(second - mean * first, 0)
        cubes = third - 3 * mean * second + 2 * mean**2 * first
        noise = 2 * float(jnp.finfo(self.dtype).eps) * xp.abs(estimate)
        flat = ~(root(divide(squares, count, otherwise=0)) * unit > noise)
        return xp.where(flat, np.nan, -divide(cubes, root(squares) ** 3, otherwise=0) / 6)

    @property
    def _capacity(self) -> int:
        return max(min(self.sums.capacity, 2 * power_of_two_below(self.shards.each)), SLICE_ROWS)

    def _engine(self) -> Engine:
        return engine_for(self.dtype, self.batch_size)

    def _table(
        self, leaves: list[Array], constants: BlockConstants, start: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the table of a device's block at ``start``, which rows exist, and their places."""
        places = start + lax.iota(np.int32, self._capacity)
        own = jnp.clip(places, 0, self.shards.each - 1)
        block, wanted = [take(leaf, own).astype(self.dtype) for leaf in leaves], own == places
        return self._engine().call(self.sums.table, constants, block, wanted), wanted, own

    def _add_blocks(
        self,
        of_block: Callable[[PyTree, PyTree, jax.Array], jax.Array],
        name: Hashable,
        rows: PyTree,
        shared: PyTree,
        work_a_row: int,
        progress: bool | None,
    ) -> Array:
        """Add ``of_block`` over every device's blocks, in launches short enough to interrupt."""
        capacity, each = self._capacity, self.shards.each
        blocks = each // capacity + 1  # A device may start one row early.

        def several(count: int) -> Callable[[PyTree, PyTree], jax.Array]:
            def run(rows: PyTree, inputs: PyTree) -> jax.Array:
                shared, first = inputs
                one = jax.checkpoint(lambda at: of_block(rows, shared, at), prevent_cse=False)
                starts = first + capacity * lax.iota(np.int32, count)
                nothing = jnp.zeros_like(jax.eval_shape(one, first))
                return lax.scan(lambda total, at: (total + one(at), None), nothing, starts)[0]

            return run

        if is_tracing():
            return self.shards.sum(several(blocks), None, rows, (shared, np.int32(0)))
        on_cpu = self.shards.mesh.devices.flat[0].platform == "cpu"
        most = (_CPU_STEP if on_cpu else _ACCELERATOR_STEP) // (capacity * work_a_row)
        at_once = math.ceil(blocks / math.ceil(blocks / max(most, 1)))
        key = name, self.sums.name, self.dtype, self.batch_size, at_once
        total: PyTree = 0
        with progress_bar(self.shards.rows, progress, "rows") as bar:
            for first in range(0, blocks * capacity, at_once * capacity):
                with np.errstate(invalid="ignore"):
                    total += self.shards.sum(several(at_once), key, rows, (shared, np.int32(first)))
                bar.update(self.shards.count * min(each - first, at_once * capacity))
        return total


@dataclass(frozen=True)
class _Rerun:
    """The source of a sharded result. Each field makes the call again, for so many replicates."""

    sharded: Callable[..., BootstrapResult]
    gathered: Callable[[int], BootstrapResult]

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        with collected_doubts() as doubts:
            longer = self.sharded(result.n_resamples + count)
        require_unchanged(result._estimate, longer._estimate, result._se, result._epsilon)
        return longer._doubting(doubts)

    def recomputed(self, result: BootstrapResult) -> Recomputed:
        # A stream holds every replicate's sums at once, so blocks would save it no memory.
        with withheld_warnings(), collected_doubts():
            whole = self.sharded(result.n_resamples, keep=True)
        found = Acceleration(whole._acceleration, whole._jackknives, whole._why_no_bca)
        blocks = blocks_of_table(whole._distribution.replicates())
        return Recomputed.of(result._distribution, blocks, found)

    def studentized(self, se: Callable[..., PyTree] | None, count: int) -> tuple[Array, Array]:
        return self.gathered(count)._live_source("This interval").studentized(se, count)

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> NoReturn:
        raise ValueError(
            "The calibrated interval resamples each resample, which is not defined for Poisson. "
            "Use the default interval."
        )


def _map_arrays(change: Callable[[Array], Array], value: PyTree) -> PyTree:
    """Map over arguments. Unlike ``jax.tree.map``, keep the order of a dict's keys."""
    if type(value) is dict:
        return {key: _map_arrays(change, column) for key, column in value.items()}
    if type(value) is Record:
        return keeping_order(_map_arrays(change, dict(value)), like=value)
    if type(value) in (tuple, list):
        return type(value)(_map_arrays(change, each) for each in value)
    return change(value)


def _copy(leaf: PyTree) -> PyTree:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _stand_in(array: Array) -> np.ndarray:
    return np.ones((TRIAL_ROWS, *array.shape[1:]), array.dtype)


def _matching(model: PyTree, value: PyTree) -> list[Array]:
    """Return the arrays of ``value`` that stand where ``model`` has its leaves."""
    if isinstance(model, dict):
        return [leaf for key in sorted(model) for leaf in _matching(model[key], value[key])]
    return [value]


def _cluster_ids(clusters: object, rows: int) -> Array | None:
    """Return each row's id. Labels that lie on devices are left for each device to hash."""
    if clusters is None:
        return None
    if isinstance(clusters, jax.Array):
        jax.eval_shape(halves_on_device, jax.ShapeDtypeStruct(clusters.shape, clusters.dtype))
        require_one_a_row("clusters", len(clusters), rows)
        return clusters
    labels = Labels.read(clusters, "clusters")
    check_cluster_count(labels.count)
    require_one_a_row("clusters", len(labels.codes), rows)
    assert labels.values is not None
    return in_halves(ids_of(labels.values))[labels.codes]


def _must_omit_rows(missing: Array, infinite: Array, nan_policy: str) -> bool:
    """Return whether there are rows to drop, and raise if the policy forbids what was found."""
    policy = one_of("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    if policy == "propagate" or not (missing or infinite):
        return False
    if policy == "omit" and not infinite:
        return True
    raise ValueError(
        f"The data has {'an infinite value' if infinite else 'a missing value (NaN)'}. Remove it, "
        "or pass nan_policy='propagate' and mask it in the statistic, as jnp.nanmean does."
    )
