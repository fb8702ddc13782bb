"""Small classic data sets. Each call returns new float64 arrays."""

import csv
from importlib import resources

import numpy as np

__all__ = ["law_school", "mixture", "mouse", "uniform"]


def law_school() -> tuple[np.ndarray, np.ndarray]:
    """Return the mean LSAT and GPA of the entering classes of 15 American law schools.

    Returns
    -------
    lsat, gpa : ndarray

    References
    ----------
    Efron and Tibshirani (1993). An Introduction to the Bootstrap.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> list(map(len, jrs.datasets.law_school()))
    [15, 15]
    """
    return _column("law_school", "lsat"), _column("law_school", "gpa")


def mouse() -> tuple[np.ndarray, np.ndarray]:
    """Return the days survived after surgery by 7 treated mice and 9 controls.

    Returns
    -------
    treated, controls : ndarray

    References
    ----------
    Efron and Tibshirani (1993). An Introduction to the Bootstrap.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> list(map(len, jrs.datasets.mouse()))
    [7, 9]
    """
    days = _column("mouse", "days")
    treated = np.array([row["group"] == "treatment" for row in _rows("mouse")])
    return days[treated], days[~treated]


def mixture() -> np.ndarray:
    """Return 100 draws from 0.2 N(1, 2²) + 0.8 N(6, 1).

    Returns
    -------
    ndarray

    References
    ----------
    A teaching example by R. Dahyot.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> jrs.datasets.mixture().shape
    (100,)
    """
    return _column("mixture", "x")


def uniform() -> np.ndarray:
    """Return 10 draws from U(0, 1).

    Returns
    -------
    ndarray

    References
    ----------
    A teaching example by R. Dahyot.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> jrs.datasets.uniform().shape
    (10,)
    """
    return _column("uniform", "x")


def _rows(name: str) -> list[dict[str, str]]:
    text = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _column(name: str, column: str) -> np.ndarray:
    return np.array([float(row[column]) for row in _rows(name)])
