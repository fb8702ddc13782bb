"""How far honest rounding can move a statistic on one resample.

The resample is nudged at random, and the reference shows how far the statistic follows. A value
moves in its last digits. Its distance from the resample's middle moves in the last third of its
digits, which leaves room for sums of powers about a nearby pivot, but not about a distant one.
"""

import functools

import numpy as np

_PROBES = 24


class Yardstick:
    """The exact value of a statistic on a resample, and the error allowed in arithmetic of a type.

    ``ordinary`` holds each argument's `ordinary_size`.
    """

    def __init__(self, subject, resample, dtype, ordinary):
        self.subject, self.resample, self.dtype, self.ordinary = subject, resample, dtype, ordinary
        eps = float(np.finfo(dtype).eps)
        # A running sum of n like terms can be wrong by a share of n units in the last place.
        self.last_digits = eps * (16 + max(map(len, resample.arguments)) / 2)
        self.last_third = max(eps ** (2 / 3), self.last_digits)
        self.exact = self.evaluate(resample.arguments, np.longdouble)

    def evaluate(self, arguments, dtype):
        if not all(map(len, arguments)):
            return np.full(1, np.nan)
        given = (each.astype(dtype) for each in (*arguments, *self.resample.weights))
        with np.errstate(all="ignore"):
            return np.ravel(self.subject.reference(*given)).astype(np.longdouble)

    @functools.cached_property
    def tolerance(self):
        *_, widest = self._widening_tolerances()
        return widest

    def rejects(self, actual):
        """For each component, whether it is wrong."""
        actual = np.ravel(actual).astype(np.longdouble)
        defined, finite = np.isfinite(self.exact), np.isfinite(actual)
        invented = finite & ~defined
        if invented.any() and self.subject.plain:
            invented = invented & ~self._rounding_can_define()
        for tolerance in self._widening_tolerances():
            with np.errstate(invalid="ignore"):
                near = np.abs(actual - self.exact) <= tolerance
            # Where rounding decides even the first digit, failing is as good an answer as any.
            hopeless = tolerance > np.maximum(np.abs(self.exact), self.subject.unit) / 10
            hopeless &= self._is_nearly_undefined(tolerance)
            missed = defined & ~np.where(finite, near, hopeless)
            if not missed.any():
                break
        return missed | invented

    def _is_nearly_undefined(self, tolerance):
        """A value that is merely zero, such as a constant's variance, has no excuse to fail."""
        return (self.exact != 0) | (tolerance > self.last_third**0.5)

    def _widening_tolerances(self):
        size = np.abs(np.nan_to_num(self.exact, posinf=0, neginf=0))
        least = self.last_digits * size
        if self.subject.compares:
            yield least + self.last_third * self.subject.unit * np.maximum(size, 1)
            return
        least = least + self.last_third * self.subject.unit
        if self.subject.mixes_values:
            least = least + self.last_third * size.max()
        yield least
        moved, rng = np.zeros_like(least), np.random.default_rng(0)
        for _ in range(_PROBES):
            pairs = zip(self.resample.arguments, self.ordinary, strict=True)
            nudged = [self._nudged(values, ordinary, rng) for values, ordinary in pairs]
            with np.errstate(invalid="ignore"):
                move = np.abs(self.evaluate(nudged, np.longdouble) - self.exact)
                if self.subject.plain:
                    move = move + self._own_rounding(nudged)
            moved = np.maximum(moved, np.where(np.isnan(move), np.inf, move))
            yield least + moved

    def _own_rounding(self, arguments):
        """What a plain function's formula loses, had it added in the worst order."""
        rounded = [each.astype(self.dtype) for each in arguments]
        lost = self.evaluate(rounded, self.dtype) - self.evaluate(rounded, np.longdouble)
        return np.abs(lost) * self.last_digits / np.finfo(self.dtype).eps

    def _nudged(self, values, ordinary, rng):
        values = values.astype(np.longdouble)
        if not len(values):
            return values
        size = np.maximum(np.abs(values), ordinary)
        distance = np.abs(values - np.sort(values, axis=0)[len(values) // 2])
        if self.subject.mixes_rows:
            size, distance = size.max(axis=0), distance.max(axis=0)
        reach = self.last_digits * size + self.last_third * distance
        # Nudges that all lean one way stand for the rounding of a sum.
        nudge = rng.uniform(-1, 1, values.shape) + rng.uniform(-1, 1, values.shape[1:])
        return values + reach * nudge

    def _rounding_can_define(self):
        """Zeros stay zeros here, so a division by their sum stays undefined."""
        rng = np.random.default_rng(0)
        nudged = [
            each.astype(np.longdouble) * (1 + self.last_digits * rng.uniform(-1, 1, each.shape))
            for each in self.resample.arguments
        ]
        return np.isfinite(self.evaluate(nudged, np.longdouble))


def ordinary_size(values):
    """Each column's lower median size, zeros aside: never an outlier's, unless it stands alone.

    Smaller values are nudged as if they were this large, so that centring on one is no fault.
    """
    sizes = np.abs(values.astype(float)).reshape(len(values), -1).T
    middles = [np.quantile(row[row > 0], 0.5, method="lower") if row.any() else 0 for row in sizes]
    return np.reshape(middles, values.shape[1:])
