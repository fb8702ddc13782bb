"""Turns the ``statistic`` argument into a `Statistic`, and the wrappers that say how it runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree
from jaxresample._data.options import whole_number
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.derived import Derived
from jaxresample._statistics.host import OnHost
from jaxresample._statistics.moments import mean, std, var
from jaxresample._statistics.ranks import median
from jaxresample._statistics.user import Plain, name_of, require_function

_BUILT_IN_FOR: dict[int, Statistic] = {
    id(getattr(module, statistic.name)): replace(statistic, flattens=True)
    for module in (np, jnp)
    for statistic in (mean, var, std, median)
}


def as_statistic(statistic: object, with_args: bool = False) -> Statistic:
    if isinstance(statistic, Statistic):
        return statistic
    if not callable(statistic):
        raise TypeError(
            f"statistic must be a function, not a {type(statistic).__name__}. The statistic comes "
            "first and the data after it, as in jrs.bootstrap(jrs.stats.mean, x, key=0)."
        )
    if id(statistic) in _BUILT_IN_FOR and not with_args:
        return _BUILT_IN_FOR[id(statistic)]
    return Derived(name_of(statistic), statistic)


class _OfFloats(Plain):
    is_users = False


def verbatim(function: Callable[..., PyTree]) -> Statistic:
    """Run ``function`` compiled, on each resample's rows, and derive nothing from it.

    Parameters
    ----------
    function
        A function of the data, written with ``jax.numpy``.

    Returns
    -------
    statistic
        To pass to `bootstrap` or any other method.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> jrs.explain(jrs.verbatim(lambda x: x.mean()), jrs.datasets.mixture()).form
    'rows'
    """
    require_function(function, "function")
    if not isinstance(function, Statistic):
        return Plain(name_of(function), function)
    if function.in_python:
        return function

    def on_rows(*values: Any) -> PyTree:
        count = function.arity or len(values)
        return function.bind(values[count:], count == 1 or bool(function.paired)).evaluate(
            values[:count]
        )

    inner = function.function if isinstance(function, Plain) else on_rows
    pairing = {name: getattr(function, name) for name in ("arity", "paired", "usually_paired")}
    return (Plain if function.is_users else _OfFloats)(function.name, inner, **pairing)


def on_host(function: Callable[..., PyTree], workers: int = 1) -> Statistic:
    """Run ``function`` as plain Python, on the same resamples as compiled code gets.

    It may use NumPy, SciPy or scikit-learn, and may be `weighted`. It cannot run under ``jit``.

    Parameters
    ----------
    function
        A function of the data. It gets a private copy of each resample. If it takes ``axis``, and
        that is seen to give the same values, it gets many resamples in one call.
    workers
        How many processes share the resamples; -1 is one for each core. The replicates do not
        depend on it. The processes take a second or two to start, and stay up for a minute.

    Returns
    -------
    statistic
        To pass to `bootstrap` or any other method.

    Examples
    --------
    >>> import scipy.stats, jaxresample as jrs
    >>> tau = jrs.on_host(lambda x, y: scipy.stats.kendalltau(x, y).statistic)
    >>> jrs.bootstrap(tau, *jrs.datasets.law_school(), paired=True, key=0, n_resamples=20).n_failed
    0
    """
    require_function(function, "function")
    if not (isinstance(workers, int | np.integer) and workers == -1):
        try:
            workers = whole_number("workers", workers)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error} For every core, pass workers=-1.") from None
    if isinstance(function, OnHost):
        return function if workers == 1 else replace(function, workers=workers)
    inner = function if isinstance(function, Statistic) else Plain(name_of(function), function)
    return OnHost(inner, workers)
