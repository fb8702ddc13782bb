"""Fits a formula in the samples' sizes to a number's values in traces at many sizes."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxresample._base.arrays import Array, namespace

Formula: TypeAlias = Callable[[Sequence[Array]], Array]
"""Maps each sample's size to the number."""
_Transform: TypeAlias = Callable[[Array], Array]

_MOST_TERMS = 4
_MOST_FACTORS = 4
_SPARE_TRACES = 5  # A formula must explain this many more traces than it has free numbers.
# A number is fitted as it is, or through its reciprocal or its square. Each has its inverse.
_TRANSFORMS: list[tuple[_Transform, _Transform]] = [
    (lambda x: x, lambda x: x),
    (lambda x: 1 / x, lambda x: 1 / x),
    (lambda x: _signed_power(x, 2), lambda x: _signed_power(x, 0.5)),
    (lambda x: _signed_power(x, -2), lambda x: _signed_power(x, -0.5)),
]


class RoundedShare(NamedTuple):
    """A whole number such as ``n // 4`` or ``n - int(0.1 * (n - 1))``."""

    share: Fraction
    shift: int
    rounding: Callable[[np.ndarray], np.ndarray]
    exact: bool
    """Whether the share is a ratio of integers: 180 * 35 // 100 is 63, and int(0.35 * 180) 62."""
    from_end: bool
    offset: float = 0

    def __call__(self, size: np.ndarray) -> np.ndarray:
        n, share = size + self.shift, self.share
        part = n * share.numerator / share.denominator if self.exact else float(share) * n
        return (size - self.rounding(part) if self.from_end else self.rounding(part)) + self.offset


def rounded_shares(sizes: np.ndarray, values: np.ndarray) -> list[RoundedShare]:
    """Return each way of rounding a share of one size that gives ``values``. The last is huge."""
    slope, found = Fraction(int(values[-1]), int(sizes[-1])).limit_denominator(400), []
    roundings: list[Callable[[np.ndarray], np.ndarray]] = [np.floor, np.ceil, np.round]
    for from_end, shift, rounding, exact in itertools.product(
        (False, True), (0, -1, 1), roundings, (True, False)
    ):
        share = RoundedShare(1 - slope if from_end else slope, shift, rounding, exact, from_end)
        offsets = values - share(sizes)
        if np.ptp(offsets) == 0:
            found.append(share._replace(offset=offsets[0]))
    return found


@np.errstate(all="ignore")
def smooth_formula(
    sizes: np.ndarray, values: np.ndarray, unit: float, known: Sequence[Formula]
) -> Formula | None:
    """Return a short sum or product of simple terms that gives ``values`` to a rounding ``unit``.

    ``sizes`` has a row for each sample. ``known`` formulas, such as n // 4, may be terms too.
    """
    if not np.isfinite(values).all():
        return None
    sizes = sizes.astype(float)
    for formula in _candidates(sizes, values, known):
        if (np.abs(formula(list(sizes)) - values) <= 16 * unit * np.abs(values)).all():
            return formula
    return None


def _candidates(
    sizes: np.ndarray, values: np.ndarray, known: Sequence[Formula]
) -> Iterator[Formula]:
    """Yield the formulas that come close to ``values``, the simplest first."""
    each: list[Formula] = [operator.itemgetter(sample) for sample in range(len(sizes))]
    linear: list[Formula] = [lambda n: 1 + 0 * n[0], *each, *known]
    curves: list[_Transform] = [lambda x: 1 / x, lambda x: x**3, lambda x: namespace(x).log(x)]
    terms = [
        *linear,
        *(_times(a, b) for a, b in itertools.combinations_with_replacement(each, 2)),
        *(_composed(curve, n) for n in each for curve in curves),
    ]
    for choices, most in ((linear, len(linear)), (terms, _MOST_TERMS)):
        for transform, inverse in _TRANSFORMS:
            for formula in _sums(choices, most, sizes, np.asarray(transform(values))):
                yield _composed(inverse, formula)
    bases = [*each, _weighted_sum([(1, n) for n in each])] if len(each) > 1 else each
    shifts = range(-3, 3) if len(each) == 1 else range(-2, 2)
    yield from _products([_shifted(n, by) for n in bases for by in shifts], sizes, values)


def _sums(
    terms: list[Formula], most: int, sizes: np.ndarray, values: np.ndarray
) -> Iterator[Formula]:
    table = np.column_stack([term(list(sizes)) for term in terms])
    scale = np.where(values == 0, 1, np.abs(values))
    for chosen, factors in _fits(table / scale[:, None], values / scale, most):
        for numbers in ([_simplest(x) for x in factors], factors):
            yield _weighted_sum(
                [(float(x), terms[at]) for x, at in zip(numbers, chosen, strict=True)]
            )


def _products(bases: list[Formula], sizes: np.ndarray, values: np.ndarray) -> Iterator[Formula]:
    logs = np.log(np.column_stack([base(list(sizes)) for base in bases]))
    target = np.log(np.abs(values))
    for chosen, powers in _fits(logs - logs.mean(axis=0), target - target.mean(), _MOST_FACTORS):
        pairs = zip(chosen, powers, strict=True)
        product = _power_product([(bases[at], round(60 * x) / 60) for at, x in pairs])
        yield _weighted_sum([(float(values[0] / product(list(sizes))[0]), product)])


def _fits(
    table: np.ndarray, target: np.ndarray, most: int
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Yield the sets of columns that come close to the target, with their factors, fewest first."""
    usable = np.flatnonzero(np.isfinite(table).all(axis=0) & table.any(axis=0)).tolist()
    if not np.isfinite(target).all():
        return
    for count in range(1, min(most, len(target) - _SPARE_TRACES) + 1):
        for chosen in itertools.combinations(usable, count):
            lengths = np.linalg.norm(table[:, chosen], axis=0)
            factors = np.linalg.lstsq(table[:, chosen] / lengths, target)[0] / lengths
            if np.abs(table[:, chosen] @ factors - target).max() < 1e-5:
                yield chosen, factors


def _simplest(number: float) -> float:
    """Return a nearby simple fraction: n - 1 must be whole, or a quantile takes the wrong rows."""
    simple = float(Fraction(number).limit_denominator(1000))
    return simple if abs(simple - number) < 1e-5 * abs(number) else number


def _signed_power(value: Array, power: float) -> Array:
    xp = namespace(value)
    return xp.sign(value) * xp.abs(value) ** power


def _shifted(formula: Formula, by: int) -> Formula:
    return lambda sizes: formula(sizes) + by


def _composed(transform: _Transform, formula: Formula) -> Formula:
    return lambda sizes: transform(formula(sizes))


def _times(first: Formula, second: Formula) -> Formula:
    return lambda sizes: first(sizes) * second(sizes)


def _weighted_sum(pairs: list[tuple[float, Formula]]) -> Formula:
    return lambda sizes: functools.reduce(operator.add, (x * term(sizes) for x, term in pairs))


def _power_product(pairs: list[tuple[Formula, float]]) -> Formula:
    return lambda sizes: functools.reduce(operator.mul, (base(sizes) ** x for base, x in pairs))
