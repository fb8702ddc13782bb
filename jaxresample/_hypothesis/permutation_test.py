"""Permutation tests, exact or by Monte Carlo."""

from collections.abc import Callable, Sequence

import jax

from jaxresample._base.arrays import PyTree
from jaxresample._core.call import Call, entry_point
from jaxresample._core.choose import choose
from jaxresample._core.inspect import inspect
from jaxresample._data.options import flag, one_of, optional_flag, replicate_count
from jaxresample._hypothesis.arrangements import KINDS, count_and_seed, read_arrangements
from jaxresample._hypothesis.result import SignificanceResult
from jaxresample._hypothesis.significance import Question, run_test
from jaxresample._results.pvalues import ALTERNATIVES


@entry_point
def permutation_test(
    statistic: Callable[..., PyTree],
    *data: object,
    kind: str = "independent",
    alternative: str = "two-sided",
    strata: object = None,
    clusters: object = None,
    exact: bool | None = None,
    n_resamples: int = 9999,
    key: object = None,
    keep_replicates: bool = True,
    paired: bool | None = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> SignificanceResult:
    """Compare a statistic with its values over rearrangements of the data.

    Parameters
    ----------
    statistic, *data
        As for `bootstrap`.
    kind : {"independent", "paired", "association"}
        "independent" reassigns the rows of two or more groups. "paired" swaps within pairs, or
        flips the signs of one sample. "association" shuffles the last argument against the rest.
    alternative : {"two-sided", "greater", "less", "absolute"}
        "two-sided" is twice the smaller tail, and "absolute" compares absolute values.
    strata : array_like, str or list of str, optional
        One label a row, or the names of columns; rows move only within their stratum. For
        independent groups, one array for each group, or one for all the groups end to end.
    clusters : array_like, str or list of str, optional
        Given like ``strata``. Whole clusters change groups, or swap or flip together. Each must lie
        in one group and one stratum. If their sizes differ, so do the groups' lengths.
    exact : bool, optional
        Whether to use every arrangement. By default, if there are at most ``n_resamples`` and the
        statistic takes no ``key``.
    n_resamples, key
        The number of random arrangements, and their key, if the test is not exact.
    keep_replicates : bool
        If False, keep only counts: the p-values are the same, and memory does not grow with B.
    paired, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. ``kind`` settles the pairing.

    Returns
    -------
    SignificanceResult
        The ``estimate``, its ``pvalue``, and the ``replicates`` under the null hypothesis.

    References
    ----------
    Efron and Tibshirani (1993), *An Introduction to the Bootstrap*, chapter 15.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> gap = jrs.stats.difference(jrs.stats.mean)
    >>> test = jrs.permutation_test(gap, *jrs.datasets.mouse(), alternative="greater", exact=True)
    >>> round(float(test.pvalue) * 11440)
    1608
    """
    arrange = KINDS[one_of("kind", kind, KINDS)]
    alternative = one_of("alternative", alternative, ALTERNATIVES)
    exact, count = optional_flag("exact", exact), replicate_count(n_resamples)
    keep = flag("keep_replicates", keep_replicates)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)

    checked, null = read_arrangements(call, arrange, strata, clusters)
    draws = call.read_statistic().takes_key
    count, seed = count_and_seed(null.count(), exact, count, key, draws)
    unlabelled = strata is None and clusters is None
    to_pad = count if unlabelled else 0
    problem = inspect(call, checked, seed, widen=True, replicates=to_pad, pooled=not checked.paired)
    strategy = null.choose(problem) if unlabelled else choose(problem)
    question = Question("Permutation test", alternative, keep, checked.dtype)
    return run_test(problem, strategy, null.parts, count, question, null.moved_within)
