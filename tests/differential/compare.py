"""Compares the library's numbers with the loop's, up to what rounding can explain.

How far that is depends on the function and on the resample, so it is measured: the loop runs again
on data that are moved in their last digits. Near a jump, or at 0 / 0, the values then move far.
"""

import numpy as np

from tests.differential import calls, draws, oracle
from tests.differential.meanings import FunctionRaised

_ROUNDINGS = 16  # What a short chain of operations loses, in rounding units.
_MARGIN = 32  # Nudges of random sign cancel like the root of n, and rounding errors need not.
_PROBES = 6
_STEP = 1e-5  # Near the cube root of the rounding unit, which is best for a central difference.


def groups_of(case):
    return sorted(set(case.samples[0]["group"].tolist())) if case.by else [None]


def difference(case, value, found, epsilon):
    """Describe the first number of ``found`` that the loop does not give, or return None."""
    samples = draws.complete(case)
    wanted = [x for x in groups_of(case) if x in found or _has_a_value(case, value, samples, x)]
    if list(found) != wanted:
        return f"the groups are {list(found)}"
    for group, numbers in found.items():

        def loop(value, group=group):
            return oracle.expected(case, value, samples, group)

        expected = loop(value)
        slack = {name: _least_slack(case, name, expected, epsilon) for name in expected}
        # Probing costs several loops, and most cases agree without it.
        if _first_difference(case, numbers, expected, slack):
            probes = [loop(_nudged(value, epsilon, seed)) for seed in range(_PROBES)]
            for name, own in expected.items():
                slack[name] = slack[name] + _movement(own, [each[name] for each in probes])
            if text := _first_difference(case, numbers, expected, slack):
                return text + (f" in group {group!r}" if group else "")
    return None


def _has_a_value(case, value, samples, group):
    """A group may be listed as failed only if the function raises on it."""
    try:
        oracle.expected(case, value, samples, group)
    except FunctionRaised:
        return False
    return True


def _least_slack(case, name, expected, epsilon):
    size = np.abs(np.nan_to_num(expected[name], posinf=0, neginf=0))
    slack = _ROUNDINGS * _MARGIN * epsilon * (1 + size)
    if case.design.draws == "fractions" and name != "estimate":
        # The loop rounds each weight, whose standard deviation is 1, to a whole number of copies.
        spread = expected["se"] if "se" in expected else expected[name].std(axis=0)
        return slack + 8 * np.nan_to_num(spread) / oracle.COPIES
    if case.design.draws == "infinitesimal" and name != "estimate":
        # A central difference is off by the square of its step, also where the slope is 0.
        return slack + 16 * (size.max(axis=0) + 0.1) / oracle.COPIES**2
    return slack


def _nudged(value, epsilon, seed):
    rng = np.random.default_rng(seed)

    def nudge(values):
        # The second term is the rounding of a sum, which moves all its terms one way.
        noise = rng.uniform(-1, 1, values.shape) + rng.uniform(-1, 1) * (values.size > 2)
        return values * (1 + _ROUNDINGS * epsilon * noise)

    def nudged_value(samples):
        return nudge(value([each | {name: nudge(each[name]) for name in "xy"} for each in samples]))

    return nudged_value


def _movement(values, probes):
    """Return how far rounding can move ``values``: infinitely far, if it leaves them no digits."""
    same = (probes == values) | (np.isnan(probes) & np.isnan(values))
    moves = _MARGIN * np.where(same, 0, np.abs(probes - values)).max(axis=0)
    return np.where(moves <= np.fmax(np.abs(values), 0.1), moves, np.inf)


def _first_difference(case, found, expected, slack):
    for name, wanted in expected.items():
        own = np.asarray(found[name], float)
        if own.shape != wanted.shape:
            return f"{name} has shape {own.shape}, and the loop's {wanted.shape}"
        failed_alike = ~np.isfinite(own) & ~np.isfinite(wanted)
        # Where the estimate is NaN there are no summaries, and a built-in's replicates may be NaN.
        if name != "estimate" and (name != "replicates" or case.function.dialect == "built-in"):
            failed_alike |= np.isnan(own) & ~np.isfinite(expected["estimate"]).all()
        if name != "estimate" and np.isinf(slack["estimate"]).any():
            continue  # The estimate is rounding noise, as when it divides by a sum that cancels.
        wrong = ~((np.abs(own - wanted) <= slack[name]) | failed_alike | np.isinf(slack[name]))
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            return (
                f"{name}{list(at)} is {own[at]:.17g}, and the loop gives {wanted[at]:.17g} "
                f"± {slack[name][at]:.2g} ({wrong.sum()} of {wrong.size} differ)"
            )
    return _wrong_pvalue(case, found["pvalue"], expected, slack) if "pvalue" in found else None


def _wrong_pvalue(case, found, expected, slack):
    """An exact tie must count. A replicate within rounding of a tie may."""
    reach = slack["estimate"] + slack["replicates"]
    low, high = (
        oracle.pvalue(case, expected["estimate"], expected["replicates"], each)
        for each in (0, reach)
    )
    within = (low - 1e-6 <= found) & (found <= high + 1e-6)
    if (within | (np.isnan(found) & np.isnan(low)) | np.isinf(reach).any(axis=0)).all():
        return None
    return f"pvalue is {found}, and the loop gives {low} to {high}"


def gradient_difference(case, value, gradient):
    """Hold the gradient of `calls.loss` against finite differences, in three directions."""

    def loss(directions, step):
        samples = [
            table | {name: table[name] + step * own[name] for name in own}
            for table, own in zip(case.samples, directions, strict=True)
        ]
        groups = groups_of(case)
        return calls.loss({each: oracle.expected(case, value, samples, each) for each in groups})

    found, central, bend = [], [], []
    for phase in (1, 2, 3):
        # Equal values move together: a sort or a maximum has no derivative that parts them.
        directions = [
            {name: np.sin(3 * phase * table[name] + phase) for name in "xy"}
            for table in case.samples
        ]
        before, here, after = (loss(directions, step) for step in (-_STEP, 0, _STEP))
        pairs = zip(gradient, directions, strict=True)
        found.append(sum(own[name] @ along[name] for own, along in pairs for name in "xy"))
        central.append((after - before) / (2 * _STEP))
        # The gap between the one-sided differences shows curvature, kinks and rounding alike.
        bend.append(abs(after - 2 * here + before) / _STEP)
    rounding = _ROUNDINGS * _MARGIN * np.finfo(float).eps * (1 + abs(here)) / _STEP
    slack = 4 * np.max(bend) + rounding + _ROUNDINGS * _MARGIN * _STEP**2 * np.abs(central).max()
    if not np.isfinite(slack) or (np.abs(np.subtract(found, central)) <= slack).all():
        return None
    return f"derivatives are {np.array(found)}, and differences {np.array(central)} ± {slack:.2g}"
