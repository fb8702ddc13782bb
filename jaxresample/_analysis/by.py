"""What ``by=`` means to each method: its checks, and each group's key and labels."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxresample._analysis.call import Call
from jaxresample._analysis.groups import Method, analyse_groups
from jaxresample._analysis.problem import Problem
from jaxresample._analysis.together import Batch, alone, batches
from jaxresample._arrays import Array, is_traced
from jaxresample._inputs.arguments import flag, replicate_count, whole_number
from jaxresample._inputs.data import Data
from jaxresample._inputs.grouping import Group
from jaxresample._inputs.keys import seed_from
from jaxresample._inputs.label_columns import names_in, names_of_groups, with_columns
from jaxresample._inputs.labels import Labels
from jaxresample._results.base import StatisticResult
from jaxresample._results.grouped import GroupedResult
from jaxresample._schemes.base import Ordinary, Scheme
from jaxresample._schemes.groups import Clusters, Crossed, Stratified
from jaxresample._schemes.weights import Poisson

_TOO_MANY = (
    "That is over all the groups. Pass keep_replicates=False to keep only their moments, or lower "
    "n_resamples."
)


def bootstrap_by(
    by: Any,
    single: Callable[..., StatisticResult],
    read: Callable[[Call, Any], tuple[Data, Sequence[Scheme]]],
    call: Call,
    key: Any,
    n_resamples: Any,
    scheme: Any,
    keep_replicates: Any,
) -> GroupedResult:
    call = replace(call, groups=names_of_groups(by, call.data))

    def prepare() -> Method:
        data, schemes = read(call, scheme)
        for each, kept in zip(schemes, data.kept, strict=False):
            for labels in _row_labels(each).values():
                labels.for_rows(kept)
        seed, count = seed_from(key, "The bootstrap draws at random"), replicate_count(n_resamples)
        keep = flag("keep_replicates", keep_replicates)

        def analyse(call: Call, group: Group) -> StatisticResult:
            cut = list(map(_for_rows, schemes, group.rows))
            own = cut if isinstance(scheme, tuple | list) else cut[0]
            return single(call, _key_of(group, seed), count, own, keep)

        def together(probe: Problem, groups: Sequence[Group]) -> Iterable[Batch]:
            usual = keep and call.batch_size is None and all(type(x) is Ordinary for x in schemes)
            if not usual:
                return map(alone, groups)
            return batches(probe, groups, count, lambda group: seed_from(_key_of(group, seed), ""))

        return Method(data, analyse, lambda _: count, _TOO_MANY if keep else None, False, together)

    return analyse_groups(call, by, prepare)


def jackknife_by(
    by: Any,
    single: Callable[..., StatisticResult],
    deletions: Callable[..., tuple[Any, int, Any]],
    call: Call,
    d: Any,
    clusters: Any,
    block_size: int | None,
    n_resamples: Any,
    key: Any,
) -> GroupedResult:
    call = replace(call, groups=names_of_groups(by, call.data))

    def prepare() -> Method:
        data, named = read_with_clusters(call, clusters)
        labels = None if named is None else Labels.read(named, "clusters")
        if labels is not None:
            labels.for_rows(data.kept[0])
        left_out, most = whole_number("d", d), replicate_count(n_resamples)
        seed = None if key is None else seed_from(key, "")

        @functools.cache
        def count(units: int) -> int:
            """Raises if a key is needed and missing, which is no fault of the group."""
            return deletions(units, left_out, most, key, 0)[1] if left_out < units else 0

        def replicates(group: Group) -> int:
            if labels is None:
                return sum(count(-(-rows // (block_size or 1))) for rows in group.sizes)
            return count(len(np.unique(labels.codes[group.rows[0][group.data.kept[0]]])))

        def analyse(call: Call, group: Group) -> StatisticResult:
            own = None if labels is None else labels.take(group.rows[0])
            own_key = None if seed is None else _key_of(group, seed)
            return single(call, left_out, own, block_size, most, own_key)

        remedy = "That is over all the groups. Return fewer values from the statistic."
        return Method(data, analyse, replicates, remedy, widens=True)

    return analyse_groups(call, by, prepare)


def read_with_clusters(call: Call, clusters: Any) -> tuple[Data, Any]:
    required = None if clusters is None else ("clusters=", True)
    return call.read(required, labels=names_in(clusters)), with_columns(clusters, call.data)


def _key_of(group: Group, seed: Array) -> Any:
    """The key xor the label's hash, which a traced key can follow too."""
    if is_traced(seed):
        return seed ^ seed_from(group.hash, "")
    return (int(seed[0]) << 32 | int(seed[1])) ^ group.hash


def _row_labels(scheme: Scheme) -> dict[str, Labels]:
    if isinstance(scheme, Poisson) and scheme.clusters is not None:
        return {"clusters": Labels.read(scheme.clusters, "clusters")}
    fields = vars(scheme) if isinstance(scheme, Stratified | Clusters | Crossed) else {}
    return {name: value for name, value in fields.items() if isinstance(value, Labels)}


def _for_rows(scheme: Any, rows: np.ndarray) -> Scheme:
    cut = {name: labels.take(rows) for name, labels in _row_labels(scheme).items()}
    return replace(scheme, **cut) if cut else scheme
