"""Says which form of a statistic the methods can use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxresample._analysis.best_form import best_form
from jaxresample._analysis.call import Call
from jaxresample._analysis.entry import entry_point
from jaxresample._arrays import Tree

_MEANINGS = {
    "sums": "a function of one table's totals, which takes the fastest routes",
    "weights": "its rows can be given weights",
    "rows": "it runs compiled, on each resample's rows",
    "host": "it runs in Python, one resample at a time",
}


@dataclass(frozen=True)
class Explanation:
    form: str
    """"sums", "weights", "rows" or "host"."""
    reason: str | None
    """What bars a better form, or None."""

    def __repr__(self) -> str:
        barred = "" if self.reason is None else f"\nWhat bars more: {self.reason}."
        return f"{self.form}: {_MEANINGS[self.form]}.{barred}"


@entry_point
def explain(
    statistic: Callable[..., Tree],
    *data: Any,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
) -> Explanation:
    """Find the best form that can be derived for a statistic on this data, and what bars a better.

    The arguments are as for `bootstrap`.

    >>> import jax.numpy as jnp, jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> [jrs.explain(f, x).form for f in (lambda v: v.std(), jnp.max, lambda v: v[0])]
    ['sums', 'weights', 'rows']
    """
    call = Call(statistic, data, paired, args, "propagate", None, None, None)
    return Explanation(*best_form(call))
