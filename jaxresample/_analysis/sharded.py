"""The Poisson bootstrap of rows that are spread over devices. Each sums its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis import one_pass
from jaxresample._analysis.call import Call, traceable
from jaxresample._analysis.problem import layout_of
from jaxresample._analysis.shard_sums import ShardSums
from jaxresample._analysis.summed import Summed, reading_of, valid_for
from jaxresample._arrays import Array, Tree
from jaxresample._derive.steps import Underivable
from jaxresample._engine.memory import require_room
from jaxresample._engine.shards import Shards
from jaxresample._errors import collected_doubts
from jaxresample._inputs.arguments import engine_for, one_of, optional_flag
from jaxresample._inputs.ids import halves_on_device, ids_of, in_halves
from jaxresample._inputs.kinds import Whole, is_kinded, kinds_in
from jaxresample._inputs.label_columns import column_named, names_in
from jaxresample._inputs.labels import Labels, require_one_a_row
from jaxresample._results.bootstrap import BootstrapResult
from jaxresample._schemes.groups import FEW_CLUSTERS, check_cluster_count
from jaxresample._schemes.weights import Poisson
from jaxresample._statistics.metrics import OfMatches, OfTwoClasses


def bootstrap_sharded(
    call: Call,
    shards: Shards,
    scheme: Poisson,
    seed: Array,
    count: int,
    keep: bool,
    in_one_place: Callable[[int], BootstrapResult],
) -> BootstrapResult | None:
    """None if the rows must be gathered. ``in_one_place`` does so, for a number of replicates."""
    labels, required = names_in(scheme), ("Poisson", True) if scheme.paired else None
    first = one_pass.tried_on(replace(call, data=_stand_ins(call.data)), labels, required)
    if not first.paired:
        return None
    model, statistic = first.arguments, call.read_statistic()
    if not statistic.is_users:  # Classes were numbered from the stand-ins.
        model = jax.tree.map(lambda x: x.values if is_kinded(x) else x, model, is_leaf=is_kinded)
    leaves = [leaf for pair in zip(model, call.data, strict=True) for leaf in _matching(*pair)]
    if any(len(leaf) != shards.rows for leaf in leaves) or {*map(type, kinds_in(model))} - {Whole}:
        return None

    engine = engine_for(np.float64, call.batch_size, False)
    dtype = np.result_type(first.dtype if engine.traced else np.float64)
    engine = replace(engine, wide=engine.x64 and dtype == np.float64)
    with engine.precision(), _without_a_mesh():
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        statistic = statistic.bind(traceable(call.args, engine), True)
        try:
            reading = valid_for(reading_of(statistic, model, dtype, engine.traced), shards.rows)
            summed = Summed.of(reading, layout_of(reading.shapes, statistic, first.columns))
        except Underivable:
            return None
    require_room(count, summed.width + summed.layout.size, "Lower n_resamples.")
    clusters = column_named(labels[0], call.data) if labels else scheme.clusters
    sums = ShardSums(shards, summed, dtype, call.batch_size)
    with engine.precision():
        rows = shards.placed((leaves, _ids(clusters, shards.rows)))
        anchor, missing, infinite = sums.survey(rows[0])
        if not engine.traced:
            if not _are_usable(missing, infinite, call.nan_policy):
                return None
            shown = anchor
            if isinstance(statistic, OfMatches | OfTwoClasses):
                shown = [sums.few_distinct(x, FEW_CLUSTERS).astype(dtype) for x in rows[0]]
            statistic.check(jax.tree.unflatten(jax.tree.structure(model), shown))
            if isinstance(clusters, jax.Array):
                check_cluster_count(len(sums.few_distinct(rows[1], FEW_CLUSTERS)))
        fixed, progress = (reading.captured, anchor), optional_flag("progress", call.progress)
        totals = sums.totals(rows, fixed, seed, count, progress)
        estimate, replicates, lost = sums.finished(engine, fixed, totals)
        if engine.traced:  # It cannot warn.
            estimate = jnp.where(lost, np.nan, estimate)
            replicates = jnp.where(lost[None], np.nan, replicates)
        elif lost.any() and all(getattr(x, "is_fully_addressable", True) for x in leaves):
            return None
        acceleration = why_no_bca = None
        if clusters is not None:
            why_no_bca = "its jackknife would have to gather each cluster's rows"
        elif keep:
            acceleration = sums.acceleration(rows[0], fixed, totals[0], estimate, replicates)

    def again(count: int) -> BootstrapResult:
        found = bootstrap_sharded(call, shards, scheme, seed, count, keep, in_one_place)
        return found or in_one_place(count)

    source = _Again(again, in_one_place)
    result = one_pass.result_of(
        summed.layout, estimate, replicates, keep, source, acceleration, why_no_bca
    )
    one_pass.examine(result, lost, anchor, call.nan_policy)
    return result


def _without_a_mesh() -> Any:
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _stand_ins(value: Any) -> Tree:
    if isinstance(value, Mapping):
        return {key: _stand_ins(column) for key, column in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_stand_ins, value))
    return np.ones((one_pass.ROWS_OF_A_TRIAL, *value.shape[1:]), value.dtype)


def _matching(model: Tree, value: Any) -> list[Array]:
    if isinstance(model, dict):
        return [leaf for key in sorted(model) for leaf in _matching(model[key], value[key])]
    return [value]


def _ids(clusters: Any, rows: int) -> Array:
    """Labels on devices are left for each to mix."""
    if clusters is None:
        return None
    if not isinstance(clusters, jax.Array):
        labels = Labels.read(clusters, "clusters")
        check_cluster_count(labels.count)
        clusters = in_halves(ids_of(labels.values))[labels.codes]
    else:
        jax.eval_shape(halves_on_device, jax.ShapeDtypeStruct(clusters.shape, clusters.dtype))
    require_one_a_row("clusters", len(clusters), rows)
    return clusters


def _are_usable(missing: Array, infinite: Array, nan_policy: str) -> bool:
    policy = one_of("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    if policy == "propagate" or not (missing or infinite):
        return True
    if policy == "omit" and not infinite:
        return False
    raise ValueError(
        f"The data has {'an infinite value' if infinite else 'a missing value (NaN)'}. Remove it, "
        "or pass nan_policy='propagate' and mask it in the statistic, as jnp.nanmean does."
    )


@dataclass(frozen=True)
class _Again:
    sharded: Callable[[int], BootstrapResult]
    in_one_place: Callable[[int], BootstrapResult]

    def extended(self, result: BootstrapResult, count: int) -> BootstrapResult:
        with collected_doubts() as doubts:
            longer = self.sharded(result.n_resamples + count)
        return longer._doubting(doubts)

    def studentized(self, se: Any, count: int) -> tuple[Array, Array]:
        return self.in_one_place(count)._live_source("This interval").studentized(se, count)

    def inner_shares(self, count: int, n_inner: int, slack: Array) -> tuple[Array, Array]:
        raise ValueError(
            "The calibrated interval resamples each resample, which is not defined for Poisson. "
            "Use the default interval."
        )
