"""Permutation tests, exact or by Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxresample._analysis.arrangements import KINDS
from jaxresample._analysis.call import Call
from jaxresample._analysis.entry import entry_point
from jaxresample._analysis.significance import run_test
from jaxresample._arrays import Tree
from jaxresample._engine import MAX_REPLICATES
from jaxresample._inputs.arguments import one_of, optional_flag, replicate_count
from jaxresample._inputs.frames import values_of
from jaxresample._inputs.keys import seed_from
from jaxresample._inputs.label_columns import column_named, names_in
from jaxresample._results.pvalues import ALTERNATIVES
from jaxresample._results.significance import SignificanceResult


@entry_point
def permutation_test(
    statistic: Callable[..., Tree],
    *data: Any,
    kind: str = "independent",
    alternative: str = "two-sided",
    strata: Any = None,
    exact: bool | None = None,
    n_resamples: int = 9999,
    key: Any = None,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
    nan_policy: str = "raise",
    batch_size: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> SignificanceResult:
    """Compare a statistic with its values over rearrangements of the data.

    Parameters
    ----------
    statistic, *data, args, nan_policy, batch_size, progress, devices
        As for `bootstrap`. ``kind`` settles the pairing.
    kind
        "independent" deals the rows of two or more groups anew. "paired" swaps within pairs, or
        flips the signs of one sample. "association" shuffles the last argument against the rest.
    alternative
        "two-sided" (twice the smaller tail), "greater", "less" or "absolute".
    strata
        One label a row; rows move only within their stratum. For independent groups, one array
        for each group, or one for all the groups end to end.
    exact
        Whether to use every arrangement. By default, if there are at most ``n_resamples``.
    n_resamples, key
        The number of random arrangements, and their key, if the test is not exact.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> gap = jrs.stats.difference(jrs.stats.mean)
    >>> test = jrs.permutation_test(gap, *jrs.datasets.mouse(), alternative="greater", exact=True)
    >>> round(float(test.pvalue) * 11440)
    1608
    """
    kind, alternative = (
        one_of("kind", kind, KINDS),
        one_of("alternative", alternative, ALTERNATIVES),
    )
    exact, count = optional_flag("exact", exact), replicate_count(n_resamples)
    call = Call(statistic, data, paired, args, nan_policy, batch_size, progress, devices)
    design = KINDS[kind]
    checked = call.read(
        (design.description, design.paired),
        least_rows=1,
        labels=names_in(strata),
        pools=kind != "association",
        alters=kind == "paired" and len(data) == 1,
    )
    if isinstance(strata, str):
        found = [values_of(column_named(strata, each)) for each in call.samples(checked)]
        strata = found[0] if len(found) == 1 else found
    arrangements = design(checked, strata)

    possible = arrangements.count()
    everything = None if exact is False else possible.at_most(MAX_REPLICATES if exact else count)
    if exact and everything is None:
        raise ValueError(
            f"An exact test would need {possible} arrangements, and the limit is "
            f"{MAX_REPLICATES:,}. Leave out exact=True and pass key=0 to draw some at random."
        )
    seed = None
    if everything is None:
        why = f"This test draws from {possible} arrangements at random, unless exact=True"
        seed = seed_from(key, why)
    return run_test(
        "Permutation test",
        call,
        checked,
        seed,
        arrangements.parts,
        everything or count,
        alternative,
        exact=seed is None,
        design=(kind, seed is None) if strata is None else None,
        moved_within=arrangements.moved_within,
        padded=arrangements.padded if strata is None else None,
    )
