"""Reads the draws of a case back from the library, with statistics that return their data."""

import functools

import numpy as np

import jaxresample as jrs
from tests.differential import functions, tables
from tests.differential.designs import DESIGNS, RESAMPLES

# Bound now, so that a fault planted at the public names leaves the draws alone.
_METHODS = {each.method: getattr(jrs, each.method) for each in DESIGNS}


class WrongDraws(AssertionError):
    pass


def complete(case):
    """Return the samples, less the rows that ``nan_policy`` drops."""
    if case.options.get("nan_policy") != "omit":
        return case.samples
    kept = [~np.isnan(each["x"]) for each in case.samples]
    kept = [kept[0]] * 2 if case.design.pairs else kept
    return list(map(tables.take, case.samples, kept))


def row_numbers(case):
    """Number the rows of all samples from 1, so that a change of sign shows."""
    sizes = [tables.size(each) for each in complete(case)]
    return np.split(np.arange(1.0, sum(sizes) + 1), np.cumsum(sizes)[:-1])


def resamples(case, group, data):
    """Return what each replicate makes of each array in ``data``."""
    return _resamples(case, *(each.tobytes() for each in data))[group]


@functools.lru_cache(maxsize=4)
def _resamples(case, *data):
    data = [np.frombuffer(each).copy() for each in data]
    room = 4 * sum(map(len, data))

    def record(*drawn):  # A statistic has one shape, and resamples may differ in length.
        return tuple(np.r_[len(each), each, np.zeros(room - len(each))] for each in drawn)

    found = {
        group: [[each[1 : 1 + int(each[0])] for each in drawn] for drawn in zip(*own, strict=True)]
        for group, own in _replicates(case, jrs.on_host(record), data).items()
    }
    if case.design.count:
        _require_all(found[None], case.design)
    return found


@functools.lru_cache(maxsize=1)
def weights(case):
    """Return each group's weights, for the rows of the whole sample."""
    [rows] = row_numbers(case)

    def spread(own, weights):
        return weights @ (own[:, None] == rows[None])

    return _replicates(case, jrs.weighted(spread), [rows])


@functools.lru_cache(maxsize=1)
def noise(case):
    """Return what each group's keys add to the estimate, and to each replicate."""
    rows = np.arange(tables.size(complete(case)[0]))
    by = complete(case)[0]["group"] if case.by else None
    statistic = jrs.on_host(lambda _, *, key: functions.noise(key))
    result = _METHODS["bootstrap"](statistic, rows, key=case.seed, n_resamples=RESAMPLES, by=by)
    keeps_key = case.design.method == "jackknife"
    return {
        group: (each.estimate, each.estimate if keeps_key else each.replicates[:, None])
        for group, each in (result if case.by else {None: result}).items()
    }


def _replicates(case, statistic, data):
    arguments = case.arguments(case.labels(complete(case)))
    try:
        result = _METHODS[case.design.method](statistic, *data, **arguments)
    except Exception as error:
        raise WrongDraws(f"the draws cannot be read: {error!r}") from error
    results = result if case.by else {None: result}
    return {group: each.replicates for group, each in results.items()}


def _require_all(drawn, design):
    order = np.asarray if design.pairs else np.sort
    distinct = {tuple(order(each).tobytes() for each in resample) for resample in drawn}
    if not len(drawn) == len(distinct) == design.count:
        raise WrongDraws(f"{len(distinct)} distinct of {len(drawn)}, and not {design.count}")
