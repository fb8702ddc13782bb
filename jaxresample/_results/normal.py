"""The normal and t distributions. SciPy is slow to import, so a few values come from Python."""

import math
from collections.abc import Callable
from statistics import NormalDist

import jax
import numpy as np

from jaxresample._arrays import Array

_FEW = 64


def normal_quantile(level: Array) -> Array:
    def of_one(p: float) -> float:
        return NormalDist().inv_cdf(p) if 0 < p < 1 else (p - 0.5) * math.inf

    return _apply("ndtri", of_one, level)


def normal_share(score: Array) -> Array:
    return _apply("ndtr", lambda z: math.erfc(-z / math.sqrt(2)) / 2, score)


def student_quantile(degrees: Array, level: float) -> Array:
    import scipy.special

    return scipy.special.stdtrit(degrees, level)


def _apply(name: str, of_one: Callable[[float], float], values: Array) -> Array:
    if isinstance(values, float):
        return of_one(values)
    if isinstance(values, jax.Array):
        return getattr(jax.scipy.special, name)(values)
    if values.size <= _FEW:
        return np.array(list(map(of_one, values.ravel().tolist()))).reshape(values.shape)
    import scipy.special

    return getattr(scipy.special, name)(values)
