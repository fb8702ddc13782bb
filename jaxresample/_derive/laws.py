"""Finds how a number in a function follows the sizes of the samples, from traces at many sizes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from jaxresample._arrays import Array, namespace

Law: TypeAlias = Callable[[Sequence[Array]], Array]
"""Maps each sample's size to the number."""

_MOST_TERMS = 4
_MOST_FACTORS = 4
_SPARE_TRACES = 5  # A law must explain this many more traces than it has free numbers.
_SHAPES: list[tuple[Callable[[Array], Array], Callable[[Any, Array], Array]]] = [
    (lambda value: value, lambda xp, value: value),
    (lambda value: 1 / value, lambda xp, value: 1 / value),
    (lambda value: value * abs(value), lambda xp, value: xp.sign(value) * abs(value) ** 0.5),
    (lambda value: 1 / (value * abs(value)), lambda xp, value: xp.sign(value) * abs(value) ** -0.5),
]


@np.errstate(all="ignore")
def smooth_law(
    sizes: np.ndarray, values: np.ndarray, unit: float, known: Sequence[Law]
) -> Law | None:
    """A short sum or product of simple terms that gives ``values`` to their rounding ``unit``.

    ``sizes`` has a row for each sample. ``known`` laws, such as n // 4, may be terms too.
    """
    if not np.isfinite(values).all():
        return None
    sizes = sizes.astype(float)
    for law in _candidates(sizes, values, known):
        if (np.abs(law(list(sizes)) - values) <= 16 * unit * np.abs(values)).all():
            return law
    return None


def rounded_laws(sizes: np.ndarray, values: np.ndarray) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Each way of rounding a share of one size that gives ``values``. The last size is huge."""
    slope = Fraction(int(values[-1]), int(sizes[-1])).limit_denominator(400)
    found: list[Callable[..., np.ndarray]] = []
    for from_end, shift, rounding, exact in itertools.product(
        (False, True), (0, -1, 1), (np.floor, np.ceil, np.round), (True, False)
    ):
        share = 1 - slope if from_end else slope

        def part(n: Array, s: Fraction = share, at: int = shift, exact: bool = exact) -> Array:
            # int(0.35 * 180) is 62, and 180 * 35 // 100 is 63.
            return (n + at) * s.numerator / s.denominator if exact else float(s) * (n + at)

        def bare(n: Array, part: Any = part, to: Any = rounding, back: bool = from_end) -> Array:
            return n - to(part(n)) if back else to(part(n))

        offsets = values - bare(sizes)
        if np.ptp(offsets) == 0:
            found.append(lambda n, bare=bare, offset=offsets[0]: bare(n) + offset)
    return found


def _candidates(sizes: np.ndarray, values: np.ndarray, known: Sequence[Law]) -> Iterator[Law]:
    each: list[Law] = [lambda n, at=at: n[at] for at in range(len(sizes))]  # type: ignore[misc]
    linear = [lambda n: 1 + 0 * n[0], *each, *known]
    terms = [
        *linear,
        *(_times(a, b) for a, b in itertools.combinations_with_replacement(each, 2)),
        *(_of(change, n) for n in each for change in (lambda x: 1 / x, lambda x: x**3, _log)),
    ]
    for forward, back in _SHAPES:
        yield from _sums(linear, len(linear), sizes, forward(values), back)
    for forward, back in _SHAPES:
        yield from _sums(terms, _MOST_TERMS, sizes, forward(values), back)
    bases = [*each, lambda n: sum(n)] if len(each) > 1 else each
    shifts = range(-3, 3) if len(each) == 1 else range(-2, 2)
    yield from _products(
        [_of(lambda x, s=s: x + s, n) for n in bases for s in shifts], sizes, values
    )


def _sums(
    terms: list[Law], most: int, sizes: np.ndarray, values: np.ndarray, back: Any
) -> Iterator[Law]:
    table = np.column_stack([term(list(sizes)) for term in terms])
    scale = np.where(values == 0, 1, np.abs(values))
    for chosen, factors in _fits(table / scale[:, None], values / scale, most):
        for numbers in ([_simplest(x) for x in factors], factors):
            pairs = [(float(x), terms[at]) for x, at in zip(numbers, chosen, strict=True)]
            yield lambda n, pairs=pairs: back(namespace(n), sum(x * term(n) for x, term in pairs))  # type: ignore[misc]


def _products(bases: list[Law], sizes: np.ndarray, values: np.ndarray) -> Iterator[Law]:
    logs = np.log(np.column_stack([base(list(sizes)) for base in bases]))
    target = np.log(np.abs(values))
    for chosen, powers in _fits(logs - logs.mean(axis=0), target - target.mean(), _MOST_FACTORS):
        pairs = [(bases[at], round(60 * x) / 60) for at, x in zip(chosen, powers, strict=True)]

        def product(n: Sequence[Array], pairs: Any = pairs) -> Array:
            result = 1.0
            for base, power in pairs:
                result = result * base(n) ** power
            return result

        factor = float(values[0] / product(list(sizes))[0])
        yield _of(lambda x, by=factor: by * x, product)


def _fits(table: np.ndarray, target: np.ndarray, most: int) -> Iterator[tuple[Any, np.ndarray]]:
    """The fewest columns first, with their factors, wherever they come close to the target."""
    usable = np.flatnonzero(np.isfinite(table).all(axis=0) & table.any(axis=0))
    if not np.isfinite(target).all():
        return
    for count in range(1, min(most, len(target) - _SPARE_TRACES) + 1):
        for chosen in itertools.combinations(usable, count):
            lengths = np.linalg.norm(table[:, chosen], axis=0)
            factors = np.linalg.lstsq(table[:, chosen] / lengths, target)[0] / lengths
            if np.abs(table[:, chosen] @ factors - target).max() < 1e-5:
                yield chosen, factors


def _simplest(number: float) -> float:
    """n - 1 must come out whole, or a quantile would take the wrong neighbours."""
    simple = float(Fraction(number).limit_denominator(1000))
    return simple if abs(simple - number) < 1e-5 * abs(number) else number


def _of(change: Callable[..., Array], law: Law) -> Law:
    return lambda sizes: change(law(sizes))


def _times(first: Law, second: Law) -> Law:
    return lambda sizes: first(sizes) * second(sizes)


def _log(value: Array) -> Array:
    return namespace(value).log(value)
