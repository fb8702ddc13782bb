"""What a call should return, from a Python loop over its resamples.

``value`` is the function under test: it takes a list of tables, and returns a flat array.
"""

import math

import numpy as np

from tests.differential import draws
from tests.differential.designs import spread_out
from tests.differential.tables import pooled, size, take

COPIES = 1024
"""A fraction of a row is had by repeating every row about this often."""


def expected(case, value, samples, group):
    """Return the numbers of one group's result, by attribute."""
    own = samples if group is None else [take(each, each["group"] == group) for each in samples]
    loop, plain = _LOOPS[case.design.draws], value
    value = (lambda tables: spread_out(plain(tables))) if case.design.spread else plain
    numbers = {"estimate": value(own)} | loop(case, value, samples, own, group)
    if case.function.takes_key:
        for name, noise in zip(("estimate", "replicates"), draws.noise(case)[group], strict=True):
            numbers[name] = numbers[name] + noise
    if case.options.get("keep_replicates") is False:
        replicates = np.ma.masked_invalid(numbers.pop("replicates"))
        numbers["se"] = replicates.std(axis=0, ddof=1).filled(np.nan)
        numbers["bias"] = replicates.mean(axis=0).filled(np.nan) - numbers["estimate"]
    return numbers


def _rows(case, value, samples, own, group):
    pool, drawn = pooled(samples), draws.resamples(case, group, draws.row_numbers(case))

    def resample(numbers):
        table = take(pool, np.abs(numbers).astype(int) - 1)
        return table | {"x": table["x"] * np.sign(numbers)}

    found = {"replicates": np.array([value(list(map(resample, each))) for each in drawn])}
    if case.design.method == "ideal_bootstrap":
        n, counts = size(pool), [np.unique(each, return_counts=True)[1] for [each] in drawn]
        ways = [math.factorial(n) / math.prod(map(math.factorial, each)) for each in counts]
        found["probabilities"] = np.array(ways)[:, None] / n**n
    return found


def _shifted(case, value, samples, own, group):
    numbers, mean = draws.row_numbers(case), pooled(samples)["x"].mean()
    moved = pooled([each | {"x": each["x"] - each["x"].mean() + mean} for each in samples])
    # The row numbers were shifted too.
    shifts = [each.mean() - np.concatenate(numbers).mean() for each in numbers]
    replicates = [
        value([take(moved, np.rint(each).astype(int) - 1) for each in map(np.add, drawn, shifts)])
        for drawn in draws.resamples(case, group, numbers)
    ]
    return {"replicates": np.array(replicates)}


def _simulated(case, value, samples, own, group):
    [table], names = samples, case.function.columns
    drawn = draws.resamples(case, group, [table[name] for name in names])
    new = [table | dict(zip(names, each, strict=True)) for each in drawn]
    return {"replicates": np.array([value([each]) for each in new])}


def _fractions(case, value, samples, own, group):
    counts = np.rint(draws.weights(case)[group] * COPIES).astype(int)
    return {"replicates": np.array([value([_repeated(samples[0], each)]) for each in counts])}


def _deletions(case, value, samples, own, group):
    replicates = []
    for at, table in enumerate(own):
        arguments = case.design.arguments(table)
        units = arguments.get("clusters", np.arange(size(table)) // arguments.get("block_size", 1))
        for unit in dict.fromkeys(units.tolist()):  # In the order of their first rows.
            replicates.append(value([*own[:at], take(table, units != unit), *own[at + 1 :]]))
    return {"replicates": np.array(replicates)}


def _infinitesimal(case, value, samples, own, group):
    units = [case.design.arguments(each).get("clusters", np.arange(size(each))) for each in own]
    more, less = (_with_each(value, own, COPIES + step, COPIES, units) for step in (1, -1))
    counts = [len(set(each)) for each in units]
    # One copy is 1 / (n COPIES) of its sample's mass.
    found = {"influence": (more - less) / 2 * COPIES * np.repeat(counts, counts)[:, None]}
    if case.design.checks_bias:
        found["bias"] = (more + less - 2 * value(own)).sum(axis=0) / 2 * COPIES**2
    return found


def _positive(case, value, samples, own, group):
    return {"influence": (_with_each(value, own, 2) - value(own)) * (_size_by_row(own) + 1)}


def _influence_curves(case, value, samples, own, group):
    values = np.stack([_with_each(value, own, count) for count in (0, 3)], axis=1)
    return {"values": values.reshape(-1, values.shape[-1])}


def _with_each(value, samples, count, others=1, labels=None):
    """Return the values with each row, or the rows of each label, counted ``count`` times."""
    values = []
    for at, table in enumerate(samples):
        units = labels[at] if labels else np.arange(size(table))
        for unit in dict.fromkeys(units.tolist()):
            changed = _repeated(table, np.where(units == unit, count, others))
            values.append(value([*samples[:at], changed, *samples[at + 1 :]]))
    return np.array(values)


def _repeated(table, counts):
    return {name: np.repeat(table[name], counts) for name in "xykbt"}


def _size_by_row(samples):
    sizes = [size(each) for each in samples]
    return np.repeat(sizes, sizes)[:, None]


def pvalue(case, estimate, replicates, slack):
    """Return the p-value if replicates within ``slack`` of the estimate tie with it."""
    added = 0 if case.design.count else 1

    def tail(extremity):
        reached = extremity(replicates) >= extremity(estimate) - slack
        return (reached.sum(axis=0) + added) / ((~np.isnan(replicates)).sum(axis=0) + added)

    tails = {"greater": tail(np.positive), "less": tail(np.negative), "absolute": tail(np.abs)}
    tails["two-sided"] = np.minimum(2 * np.minimum(tails["greater"], tails["less"]), 1)
    return np.where(np.isnan(estimate), np.nan, tails[case.options["alternative"]])


_LOOPS = {
    "rows": _rows,
    "shifted": _shifted,
    "simulated": _simulated,
    "fractions": _fractions,
    "deletions": _deletions,
    "infinitesimal": _infinitesimal,
    "positive": _positive,
    "influence_curves": _influence_curves,
}
