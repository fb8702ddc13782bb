"""Adjusts a family of p-values for their number."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxresample._data.options import one_of

Adjust: TypeAlias = Callable[[np.ndarray], np.ndarray]


def _holm(pvalues: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return stepped[np.argsort(order)]


def _false_discovery(method: str, pvalues: np.ndarray) -> np.ndarray:
    import scipy.stats  # Here, since it is slow to import.

    return scipy.stats.false_discovery_control(pvalues, method=method)


_RULES: dict[str, Adjust] = {
    "holm": _holm,
    "bh": functools.partial(_false_discovery, "bh"),
    "by": functools.partial(_false_discovery, "by"),
    "bonferroni": lambda pvalues: pvalues * len(pvalues),
}


def adjustment(name: object) -> Adjust:
    """Return the rule of this name. It leaves a NaN as it is, and out of the family."""
    rule = _RULES[one_of("adjust", name, _RULES)]

    def adjust(pvalues: np.ndarray) -> np.ndarray:
        adjusted, family = np.array(pvalues), ~np.isnan(pvalues)
        adjusted[family] = np.minimum(rule(pvalues[family]), 1)
        return adjusted

    return adjust
