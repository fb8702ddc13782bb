"""The bootstrap, under any scheme."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, overload

import jax
import numpy as np

from jaxresample._analysis.acceleration import acceleration
from jaxresample._analysis.bootstrap_run import TOO_MANY, Run, paired_up, parts_of
from jaxresample._analysis.call import Call
from jaxresample._analysis.diagnostics import warn_if_blind_to_extremes
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.fallback import is_of_the_machine
from jaxresample._analysis.positions import warn_if_rows_are_captured
from jaxresample._analysis.problem import Problem
from jaxresample._analysis.replicates import RARE_CLASS, examine
from jaxresample._arrays import Array, Tree, row_count
from jaxresample._engine.memory import TooLarge
from jaxresample._engine.shards import Shards
from jaxresample._errors import doubts_so_far, warn
from jaxresample._inputs.arguments import flag, replicate_count
from jaxresample._inputs.batches import Batches
from jaxresample._inputs.data import Data
from jaxresample._inputs.keys import seed_from
from jaxresample._inputs.label_columns import names_in, with_columns
from jaxresample._results.acceleration import Jackknives
from jaxresample._results.bootstrap import BootstrapResult
from jaxresample._results.grouped import GroupedResult
from jaxresample._schemes.base import Ordinary, Scheme, Traits
from jaxresample._schemes.groups import Clusters, Stratified
from jaxresample._schemes.weights import Bayesian, Poisson


@overload
def bootstrap(
    statistic: Callable[..., Tree],
    *data: Any,
    key: Any = None,
    n_resamples: int = 9999,
    scheme: Scheme | Sequence[Scheme | None] | None = None,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: None = None,
) -> BootstrapResult: ...
@overload
def bootstrap(
    statistic: Callable[..., Tree], *data: Any, by: Any, **options: Any
) -> GroupedResult: ...
@entry_point  # type: ignore[misc]
def bootstrap(
    statistic: Callable[..., Tree],
    *data: Any,
    key: Any = None,
    n_resamples: int = 9999,
    scheme: Scheme | Sequence[Scheme | None] | None = None,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: Any = None,
) -> BootstrapResult | GroupedResult:
    """Estimate a statistic's distribution by resampling.

    Parameters
    ----------
    statistic
        A function of the data that returns a scalar, an array or a pytree.
    *data
        Arrays, lists, Series, DataFrames or dicts of them, with observations along axis 0. With
        `schemes.Poisson`, also `Batches` or JAX arrays that are sharded by rows.
    key
        Required: an int or a JAX key. Replicate i depends on the key and i alone.
    n_resamples
        The number of replicates, B.
    scheme
        One of `jaxresample.schemes`, or a tuple with one for each independent sample. The default
        draws rows with replacement.
    keep_replicates
        If False, keep only moments, so that memory does not grow with B.
    paired
        With several data arguments: True if their rows belong together, False if they are
        independent samples.
    args
        Further arguments, which the statistic receives after the data.
    nan_policy
        "raise", "omit" (drop the row) or "propagate".
    batch_size
        Replicates computed at once. It changes memory and speed, never the draws. It is halved
        if the device runs out of memory.
    progress
        By default a bar appears on a terminal or in a notebook after two seconds.
    devices
        JAX devices to spread the replicates over.
    by
        One label a row, or several columns of labels, to analyse each group on its own and get a
        `GroupedResult`. For independent samples, labels for each, or for all end to end.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> boot = jrs.bootstrap(jrs.stats.mean, jrs.datasets.mixture(), key=0)
    >>> round(float(boot.se), 2)
    0.22
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    options = key, n_resamples, scheme, keep_replicates
    if any(isinstance(each, Batches) for each in data):
        return _in_pieces(call, by, *options)
    if by is not None:
        from jaxresample._analysis.by import bootstrap_by  # Most calls never load it.

        return bootstrap_by(by, _bootstrap, _read_schemes, call, *options)
    if type(scheme) is Poisson and devices is None and (found := _on_shards(call, *options)):
        return found
    return _bootstrap(call, *options)


def _in_pieces(
    call: Call, by: Any, key: Any, n_resamples: int, scheme: Any, keep_replicates: bool
) -> BootstrapResult:
    from jaxresample._analysis.streaming import bootstrap_batches  # Most calls never load it.

    if by is not None:
        raise TypeError(
            "by= does not work with Batches. Return a value for each group from the statistic, as "
            "in {arm: d.x.mean(where=d.arm == arm) for arm in arms}."
        )
    return bootstrap_batches(call, scheme, *_checked(key, n_resamples, keep_replicates))


def _on_shards(
    call: Call, key: Any, n_resamples: int, scheme: Any, keep_replicates: bool
) -> BootstrapResult | None:
    """None unless the data are arrays sharded by rows, and their rows can stay where they are."""
    leaves = jax.tree.leaves(
        call.data, is_leaf=lambda x: x is not call.data and type(x) is not dict
    )
    if not all(isinstance(x, np.ndarray | jax.Array) and x.ndim for x in leaves):
        return None
    if any(map(np.ma.isMaskedArray, leaves)) or (shards := Shards.of(leaves)) is None:
        return None
    from jaxresample._analysis.sharded import bootstrap_sharded

    def in_one_place(count: int) -> BootstrapResult:
        return _bootstrap(call, key, count, scheme, keep_replicates)

    seed, count, keep = _checked(key, n_resamples, keep_replicates)
    return bootstrap_sharded(call, shards, scheme, seed, count, keep, in_one_place)


def _checked(key: Any, n_resamples: int, keep_replicates: bool) -> tuple[Array, int, bool]:
    seed, count = seed_from(key, "The bootstrap draws at random"), replicate_count(n_resamples)
    return seed, count, flag("keep_replicates", keep_replicates)


def _bootstrap(
    call: Call, key: Any, n_resamples: int, scheme: Any, keep_replicates: bool
) -> BootstrapResult:
    checked, schemes = _read_design(call, scheme)
    seed, count, keep = _checked(key, n_resamples, keep_replicates)
    traits = [each._traits(row_count(sample)) for each, sample in paired_up(schemes, checked)]
    if len({(each.scale, each.bias_scale) for each in traits}) > 1:
        raise ValueError(
            "Subsamples of independent samples must be the same share of each. Pass one scheme a "
            "sample with equal m / n, as in scheme=(Subsample(10), Subsample(20))."
        )

    pads = all(type(each) in (Ordinary, Stratified, Clusters) for each in schemes)
    problem = Problem.create(call, checked, seed, replicates=count * pads)
    if keep:
        problem.require_room(count, TOO_MANY)
    design = tuple(each._identity for each in schemes)
    job = problem.job(
        lambda p: parts_of(p, schemes),
        design if all(design) else None,
        centred=not keep,
        hint=RARE_CLASS,
        view=problem.padded_for([x.plan(*y) for x, y in paired_up(schemes, checked)])
        if problem.padding
        else None,
    )
    for at, each in enumerate(traits):
        if each.moves_rows and not problem.statistic.has_weights:
            in_order = each.block_length is not None
            warn_if_rows_are_captured(problem, at, each.strata, each.clusters, in_order)
    if any(isinstance(each, Bayesian) for each in schemes):
        warn_if_blind_to_extremes(problem, "the Bayesian bootstrap")
    run = Run(problem, schemes, traits, job, keep)
    why_no_bca = next((each.why_no_bca for each in traits if each.why_no_bca), None)
    preferred = "normal" if not keep else traits[0].default_method if why_no_bca else "bca"
    started = job.start(range(count)) if keep else None
    accelerated = jackknives = None
    if preferred == "bca":
        accelerated, jackknives, why_no_bca = _acceleration_or_why_not(problem, traits)
    replicates, moments, products = run.replicate(range(count), started)
    run = replace(run, doubts=doubts_so_far())
    examine(problem, replicates, moments, count, whole=traits[0].scale == 1)
    lengths = tuple(each.block_length for each in traits if each.block_length is not None)
    return BootstrapResult(
        _layout=problem.layout,
        _estimate=problem.estimate,
        n_resamples=count,
        _replicates=replicates,
        _moments=moments,
        _products=products,
        _acceleration=accelerated,
        _jackknives=jackknives,
        _why_no_bca=why_no_bca,
        _preferred_method=preferred,
        _epsilon=problem.epsilon,
        _scale=traits[0].scale,
        _bias_scale=traits[0].bias_scale,
        block_length=lengths[0] if len(lengths) == 1 else lengths or None,
        _source=run,
        _units=np.float64(min(each.units for each in traits)),
    )


def _acceleration_or_why_not(
    problem: Problem, traits: Sequence[Traits]
) -> tuple[Array, Jackknives | None, str | None]:
    try:
        return *acceleration(problem, traits), None
    except Exception as error:
        if is_of_the_machine(error) or isinstance(error, Warning):
            raise
        cause = next(iter(str(error).splitlines()), type(error).__name__).rstrip(".")
        if isinstance(error, TooLarge):
            return None, None, cause
        return None, None, f"it needs a jackknife, and the statistic fails on fewer rows ({cause})"


def _read_design(call: Call, scheme: Any) -> tuple[Data, list[Scheme]]:
    data, schemes = _read_schemes(call, scheme)
    pairs = zip(paired_up(schemes, data), data.kept, strict=False)
    return data, [each._for_data(sample, kept) for (each, sample), kept in pairs]


def _read_schemes(call: Call, scheme: Any) -> tuple[Data, list[Scheme]]:
    several = isinstance(scheme, tuple | list)
    schemes = [Ordinary() if each is None else each for each in (scheme if several else [scheme])]
    if not schemes or not all(isinstance(each, Scheme) for each in schemes):
        raise TypeError(
            f"scheme must be an instance from jrs.schemes, such as Normal(), not {scheme!r}."
        )
    spans = any(each._spans_samples for each in schemes)
    alters = any(each._alters_values for each in schemes)
    design: dict[str, Any] = {"labels": names_in(*schemes), "alters": alters}
    if several:
        data = call.read(("one scheme for each sample", False), **design)
        if len(schemes) != len(data.samples) or spans:
            raise ValueError(
                f"Pass one scheme for each of the {len(data.samples)} samples, or one for all. "
                "Parametric always draws all samples at once, so pass it alone."
            )
    else:
        needs = schemes[0].paired
        required = None if needs is None else (type(scheme).__name__, needs)
        data = call.read(required, usual=False if spans else None, **design)
        schemes *= 1 if spans else len(data.samples)
    for each in schemes:
        _warn_if_labels_are_read(each, data)
    return data, list(map(with_columns, schemes, call.samples(data)))


def _warn_if_labels_are_read(scheme: Scheme, data: Data) -> None:
    name = scheme.labels if isinstance(scheme, Clusters) else None
    if isinstance(name, str) and any(name in columns for columns in data.columns):
        warn(
            f"The statistic reads {name!r}. A cluster that is drawn twice keeps one label, so "
            f"grouping or counting by {name!r} merges the copies and gives a wrong error. Reduce "
            "the frame to one row a cluster first, or use jackknife(..., clusters=)."
        )
