"""The `bootstrap` function, which hands a call to the driver for a sample, groups or a stream."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, overload

import jax
import numpy as np

from jaxresample._base.arrays import PyTree
from jaxresample._bootstrap.result import BootstrapResult
from jaxresample._bootstrap.sample import bootstrap_sample
from jaxresample._core.call import Call, entry_point
from jaxresample._data.encodings import Record
from jaxresample._data.options import flag, replicate_count, seed_from
from jaxresample._data.pieces import Batches
from jaxresample._engine.shards import Shards
from jaxresample._results.grouped import GroupedResult
from jaxresample._schemes.base import Scheme
from jaxresample._statistics.keys import FIX_THE_KEY


@overload
def bootstrap(
    statistic: Callable[..., PyTree],
    *data: object,
    key: int | jax.Array | None = None,
    n_resamples: int = 9999,
    scheme: Scheme | Sequence[Scheme | None] | None = None,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: None = None,
) -> BootstrapResult: ...
@overload
def bootstrap(
    statistic: Callable[..., PyTree], *data: Any, by: Any, **options: Any
) -> GroupedResult: ...
@entry_point  # type: ignore[misc]
def bootstrap(
    statistic: Callable[..., PyTree],
    *data: object,
    key: int | jax.Array | None = None,
    n_resamples: int = 9999,
    scheme: Scheme | Sequence[Scheme | None] | None = None,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    by: object = None,
) -> BootstrapResult | GroupedResult:
    """Estimate a statistic's distribution by resampling.

    Parameters
    ----------
    statistic
        A function of the data that returns a number, an array, or a pytree of them. If it has
        a keyword-only ``key`` with no default, the estimate and each replicate get their own.
    *data
        Arrays, lists, Series, DataFrames, or dicts or NamedTuples of them, with rows along axis 0.
        With `schemes.Poisson`, also `Batches` or JAX arrays that are sharded by rows.
    key
        An int or a JAX key, required unless the scheme is `schemes.ReplicateWeights`. Replicate i
        depends on the key and i alone.
    n_resamples
        The number of replicates, B.
    scheme
        One of `jaxresample.schemes`, or a tuple with one for each independent sample. The default
        draws rows with replacement.
    keep_replicates
        If False, keep only moments, so that memory does not grow with B. The default interval is
        then the normal one; the percentile, basic, BC and BCa ones compute the replicates again.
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
        One label a row, several columns of labels, or the names of columns, to analyse each group
        on its own and get a `GroupedResult`. For independent samples, labels for each, or for all
        end to end.

    Returns
    -------
    BootstrapResult
        With ``se``, ``bias``, ``ci()`` and the replicates; with ``by``, a `GroupedResult` of them.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman and Hall.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> boot = jrs.bootstrap(jrs.stats.mean, jrs.datasets.mixture(), key=0)
    >>> round(float(boot.se), 2)
    0.22
    """
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    # Swapped arguments are a likelier slip than a missing key.
    draws = call.read_statistic().takes_key
    call, scheme = _fitted(call, scheme)
    if isinstance(scheme, Scheme) and scheme._n_published:
        key, n_resamples = 0 if key is None and not draws else key, scheme._n_published
    seed, count = seed_from(key, "The bootstrap draws at random"), replicate_count(n_resamples)
    options = scheme, seed, count, flag("keep_replicates", keep_replicates)
    # The drivers for groups and streams are imported here, since most calls need neither.
    if any(isinstance(each, Batches) for each in data):
        from jaxresample._bootstrap.stream_batches import bootstrap_batches

        if by is not None:
            raise TypeError(
                "by= does not work with Batches. Return a value for each group from the "
                "statistic, as in {arm: d.x.mean(where=d.arm == arm) for arm in arms}."
            )
        if draws:
            raise TypeError(
                "Batches are summed once for all replicates, so the statistic cannot have a key "
                f"for each. Pass the rows whole, or fix its draws: {FIX_THE_KEY}."
            )
        return bootstrap_batches(call, *options)
    if by is not None:
        from jaxresample._bootstrap.by import bootstrap_by

        return bootstrap_by(call, by, *options)
    streams = isinstance(scheme, Scheme) and scheme._streams and devices is None and not draws
    if streams and (shards := _shards_of(call.data)):
        from jaxresample._bootstrap.stream_shards import bootstrap_sharded

        return bootstrap_sharded(call, shards, *options)
    return bootstrap_sample(call, *options)


def _fitted(call: Call, scheme: Any) -> tuple[Call, Any]:
    """Let each scheme see its own data arguments before they are read."""
    if isinstance(scheme, Scheme):
        scheme, data = scheme._for_arguments(call.data)
        return replace(call, data=data), scheme
    if not isinstance(scheme, tuple | list) or len(scheme) != len(call.data):
        return call, scheme
    if any(isinstance(each, Scheme) and each._n_published for each in scheme):
        raise ValueError(
            "Published replicates belong to one sample. Bootstrap each survey on its own, and add "
            "the variances."
        )
    fitted = [_fitted(replace(call, data=[x]), y) for x, y in zip(call.data, scheme, strict=True)]
    return replace(call, data=[own.data[0] for own, _ in fitted]), [each for _, each in fitted]


def _shards_of(data: Sequence[object]) -> Shards | None:
    """Return where the rows lie, if the data are arrays and some are sharded by rows."""
    leaves = jax.tree.leaves(
        data, is_leaf=lambda x: x is not data and type(x) not in (dict, Record)
    )
    arrays = all(isinstance(x, np.ndarray | jax.Array) and x.ndim for x in leaves)
    return Shards.of(leaves) if arrays and not any(map(np.ma.isMaskedArray, leaves)) else None
