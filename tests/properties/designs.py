"""Ways to resample, and their draws as the public interface reports them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import jaxresample as jrs
from jaxresample import schemes
from tests.helpers import drawn_rows
from tests.properties.generators import interleaved, unequal

REPLICATES = 32


class Resample(NamedTuple):
    arguments: tuple
    weights: tuple
    """One array for each sample. Counts are spelt out as repeated rows of weight one."""

    @classmethod
    def of(cls, arguments, samples):
        return cls(tuple(arguments), tuple(np.ones(len(each)) for each in arguments[:samples]))


@dataclass(frozen=True, eq=False)
class Design:
    method: Callable
    reader: Callable
    """Yields the resamples, given the design, the data, the number of samples, a key and B."""
    options: Callable = lambda n: {}
    """Takes the first sample's rows."""
    rows: Callable = lambda n: n
    """The nearest number of rows that suits it."""
    accepts: Callable = lambda subject: subject.samples == 1

    def sizes(self, n, samples, arguments):
        n = self.rows(n)
        return (n, max(2, n // 2 + 1)) if samples == 2 else (n,) * arguments

    def run(self, statistic, data, samples, key, count=REPLICATES, **more):
        options = {**self.options(len(data[0])), **more}
        if self.method is not jrs.ideal_bootstrap:
            options |= {"key": key, "n_resamples": count}
        if self.method is not jrs.permutation_test:
            options["paired"] = samples == 1
        return self.method(statistic, *data, **options)

    def resamples(self, data, samples, key, count=REPLICATES):
        return self.reader(self, data, samples, key, count)


def _arguments(*data):
    return data


@jrs.weighted
def _weights(*data, weights):
    return weights if isinstance(weights, tuple) else (weights,)


@functools.lru_cache(maxsize=128)
def _read_back(design, statistic, sizes, dtype, samples, key, count):
    """The replicates of a statistic on rows numbered from one, through all the arguments."""
    numbers = np.split(np.arange(1, sum(sizes) + 1, dtype=dtype), np.cumsum(sizes)[:-1])
    return design.run(statistic, numbers, samples, key, count).replicates


@functools.lru_cache(maxsize=128)
def _bootstrap_rows(design, n, key, count):
    return drawn_rows(n, count, key, **design.options(n))


def _by_rows(design, data, samples, key, count):
    if samples == 2:
        yield from _by_numbers(design, data, samples, key, count)
        return
    for rows in _bootstrap_rows(design, len(data[0]), key, count):
        yield Resample.of([each[rows] for each in data], 1)


def _by_numbers(design, data, samples, key, count):
    """A number names a row of any argument, and its sign is a flip."""
    sizes = tuple(map(len, data))
    drawn = _read_back(design, _arguments, sizes, float, samples, key, count)
    starts = np.cumsum([0, *sizes])
    alike = len({each.shape[1:] for each in data}) == 1
    pools = (
        [(np.concatenate(data), 0)] * len(data)
        if alike
        else list(zip(data, starts[:-1], strict=True))
    )
    for numbers in zip(*drawn, strict=True):
        picked = []
        for each, (pool, start) in zip(numbers, pools, strict=True):
            rows = pool[np.abs(each).astype(int) - 1 - start]
            picked.append(np.where(each < 0, -rows.T, rows.T).T)
        yield Resample.of(picked, samples)


def _drawn_weights(design, data, samples, key, count):
    sizes = tuple(map(len, data[:samples]))
    drawn = _read_back(design, _weights, sizes, data[0].dtype, samples, key, count)
    return zip(*drawn, strict=True)


def _by_weights(design, data, samples, key, count):
    for weights in _drawn_weights(design, data, samples, key, count):
        yield Resample(data, weights)


def _by_counts(design, data, samples, key, count):
    for counts in _drawn_weights(design, data, samples, key, count):
        assert all(np.array_equal(each, np.rint(each)) for each in counts), "fractional counts"
        repeats = [counts[at % samples].astype(int) for at in range(len(data))]
        yield Resample.of(list(map(functools.partial(np.repeat, axis=0), data, repeats)), samples)


def _bootstrap(scheme, reader=_by_rows, **fields):
    return Design(jrs.bootstrap, reader, lambda n: {"scheme": scheme(n)}, **fields)


def _permutation(options, accepts, **fields):
    return Design(jrs.permutation_test, _by_numbers, options, accepts=accepts, **fields)


def _shares_draws(subject):
    return not subject.draws_ranks


def _unordered(subject):
    return not subject.needs_order


def _takes_weights(subject):
    return not subject.plain


def _one_weighted_sample(subject):
    return subject.samples == 1 and not subject.plain


def _two_samples(subject):
    return subject.samples == 2


def _one_sample_of(arguments):
    return lambda subject: subject.samples == 1 and len(subject.roles) == arguments


def _in_pairs(n):
    return 2 * max(2, min(n, 300) // 2)


def _strata_of_groups(n):
    return np.concatenate([interleaved(n, 2), interleaved(max(2, n // 2 + 1), 2)])


DESIGNS = {
    "bootstrap": _bootstrap(lambda n: None, accepts=_shares_draws),
    "stratified": _bootstrap(lambda n: schemes.Stratified(unequal(n))),
    "equal_clusters": _bootstrap(
        lambda n: schemes.Clusters(interleaved(n, n // 2)), rows=_in_pairs
    ),
    "unequal_clusters": _bootstrap(
        lambda n: schemes.Clusters(unequal(n)), _by_counts, accepts=_one_weighted_sample
    ),
    "stratified_clusters": _bootstrap(
        lambda n: schemes.Clusters(unequal(n), strata=unequal(n) % 2),
        _by_counts,
        accepts=_one_weighted_sample,
    ),
    **{
        f"{kind}_blocks": _bootstrap(lambda n, kind=kind: schemes.Blocks(1 + n // 4, kind))
        for kind in ("stationary", "circular", "moving")
    },
    "subsample": _bootstrap(
        lambda n: schemes.Subsample(2 * n // 3),
        _by_counts,
        accepts=lambda subject: subject.samples == 1 and _unordered(subject),
    ),
    "m_out_of_n": _bootstrap(
        lambda n: schemes.Subsample(2 * n // 3, replace=True),
        _by_counts,
        accepts=lambda s: s.samples == 1 and _unordered(s) and _shares_draws(s),
    ),
    "poisson": _bootstrap(lambda n: schemes.Poisson(), _by_counts, accepts=_takes_weights),
    "bayesian": _bootstrap(
        lambda n: schemes.Bayesian(),
        _by_weights,
        accepts=lambda subject: not (subject.plain or subject.needs_counts),
    ),
    "jackknife": Design(
        jrs.jackknife, _by_counts, rows=lambda n: min(n, 300), accepts=lambda subject: True
    ),
    "jackknife_equal_clusters": Design(
        jrs.jackknife,
        _by_counts,
        lambda n: {"clusters": interleaved(n, n // 2)},
        _in_pairs,
        lambda subject: subject.samples == 1 and _unordered(subject),
    ),
    "jackknife_unequal_clusters": Design(
        jrs.jackknife, _by_counts, lambda n: {"clusters": unequal(n)}, accepts=_one_weighted_sample
    ),
    "delete_d": Design(
        jrs.jackknife, _by_counts, lambda n: {"d": max(2, n // 3)}, lambda n: max(n, 4), _unordered
    ),
    "ideal": Design(jrs.ideal_bootstrap, _by_counts, rows=lambda n: min(n, 4), accepts=_unordered),
    "permutation": _permutation(lambda n: {"exact": False}, _two_samples),
    "exact_permutation": _permutation(
        lambda n: {"exact": True}, _two_samples, rows=lambda n: min(n, 5)
    ),
    "stratified_permutation": _permutation(
        lambda n: {"strata": _strata_of_groups(n)}, _two_samples
    ),
    "sign_flips": _permutation(lambda n: {"kind": "paired"}, _one_sample_of(1)),
    "swaps": _permutation(
        lambda n: {"kind": "paired"}, lambda s: s.samples == 1 and s.roles == ("column", "column")
    ),
    "association": _permutation(lambda n: {"kind": "association"}, _one_sample_of(2)),
}
