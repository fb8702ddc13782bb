"""Awkward data from a seed. Neighbouring seeds share a shape, and so their compiled code."""

import contextlib
from dataclasses import dataclass

import numpy as np


def _outlier(rng, n, single):
    values = rng.normal(size=n)
    # In float32 the fourth power of 1e12 overflows.
    values[rng.integers(n)] = rng.choice([-1, 1]) * (1e6 if single else 1e12)
    return values


def _nearly_constant(rng, n, single):
    values = np.full(n, 0.7)
    values[rng.integers(n)] = 1.3
    return values


# Each maps a generator, a length and whether the type is float32 to one column.
FLAVOURS = {
    "normal": lambda rng, n, single: rng.normal(size=n) * 10.0 ** rng.integers(-3, 4),
    "ties": lambda rng, n, single: rng.choice([0.1, 0.2, 0.3, 0.7], n),
    "zeros": lambda rng, n, single: rng.lognormal(size=n) * (rng.permutation(n) < min(n / 2, 3)),
    "constant": lambda rng, n, single: np.full(n, rng.choice([0, 0.1, 7, -1e3 / 3])),
    "nearly constant": _nearly_constant,
    "outlier": _outlier,
    "offset": lambda rng, n, single: rng.normal(size=n) + (1e3 if single else 1e9),
    "whole": lambda rng, n, single: rng.integers(-2, 5, n),
    "large whole": lambda rng, n, single: np.rint(rng.normal(1013, 4, n)).astype(int),
    "boolean": lambda rng, n, single: rng.random(n) < rng.uniform(0.2, 0.8),
}

# The first seeds have these shapes, in order. Later ones have shapes at random.
SHAPES = {
    "small": (6, np.float64),
    "least": (2, np.float64),
    "medium": (40, np.float64),
    "single": (40, np.float32),
}

_SEEDS_A_SHAPE = 50
_WIDTHS = {"pair": 2, "table": 3, "ten": 10, "wide": 50}


def seeds_of(shape, count=_SEEDS_A_SHAPE):
    """The first seeds of a shape, by its name or number. They take the flavours in turn."""
    number = list(SHAPES).index(shape) if isinstance(shape, str) else shape
    return range(number * _SEEDS_A_SHAPE, number * _SEEDS_A_SHAPE + count)


@dataclass(frozen=True)
class Case:
    seed: int
    rows: int
    dtype: type
    flavour: str

    @classmethod
    def of(cls, seed):
        number, flavour = seed // _SEEDS_A_SHAPE, seed % len(FLAVOURS)
        if number < len(SHAPES):
            rows, dtype = list(SHAPES.values())[number]
        else:
            rng = np.random.default_rng(number)
            most = rng.choice([12, 150, 3000], p=[0.4, 0.45, 0.15])
            rows = int(np.exp(rng.uniform(np.log(2), np.log(most))))
            dtype = np.float32 if rng.random() < 0.25 else np.float64
        return cls(seed, max(rows, 2), dtype, list(FLAVOURS)[flavour])

    @property
    def key(self):
        """Shared by neighbouring seeds, so that the draws are read back once."""
        return self.seed // len(FLAVOURS)

    def data(self, roles, sizes):
        """One argument for each role. The first column has the case's flavour, as do most."""
        rng, single, made = np.random.default_rng(self.seed), self.dtype == np.float32, []

        def column(n):
            flavour = rng.choice(list(FLAVOURS)) if made and rng.random() < 0.3 else self.flavour
            made.append(flavour)
            return FLAVOURS[flavour](rng, n, single)

        def argument(role, n):
            if role == "label":
                return rng.random(n) < 0.4
            if role in _WIDTHS:
                return np.column_stack([column(n) for _ in range(_WIDTHS[role])])
            return {"column": np.asarray, "magnitude": np.abs}[role](column(n))

        arguments = map(argument, roles, sizes)
        return tuple(each.astype(np.float32) if single else each for each in arguments)


def interleaved(n, groups):
    """Labels of groups as equal as can be, in no order."""
    return np.random.default_rng(n).permutation(np.arange(n) % groups)


def unequal(n):
    """Labels of at least two groups in no order, the first larger than the last if n > 2."""
    return np.random.default_rng(n).permutation(np.sqrt(np.arange(n)[::-1] * 2).astype(int))


@contextlib.contextmanager
def left_unchanged(data):
    before = [each.copy() for each in data]
    yield
    for now, then in zip(data, before, strict=True):
        np.testing.assert_array_equal(now, then, "the caller's data changed", strict=True)
        assert now.flags.writeable, "the caller's data became read-only"
