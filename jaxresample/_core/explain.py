"""Says which form of a statistic the methods can use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxresample._base.arrays import PyTree
from jaxresample._base.errors import withheld_warnings
from jaxresample._core.call import Call, entry_point
from jaxresample._core.inspect import inspect
from jaxresample._statistics.host import OnHost
from jaxresample._statistics.keys import ANY_KEY

_MEANINGS = {
    "sums": "a function of one table's totals, which takes the fastest routes",
    "weights": "its rows can be given weights",
    "rows": "it runs compiled, on each resample's rows",
    "host": "it runs in Python, one resample at a time",
}
_BY_AXIS = "it runs in Python, on many resamples at a time, through its axis argument"


@dataclass(frozen=True)
class Explanation:
    form: str
    """"sums", "weights", "rows" or "host"."""
    reason: str | None
    """What bars a better form, or None."""
    receives: str = ""
    """What the function is given, and whether it is compiled."""
    passed_over: tuple[str, ...] = ()
    """Each faster way to give it the data, and why that did not serve."""
    by_axis: bool = False
    """Whether code in Python gets many resamples in one call, through its ``axis``."""

    def __repr__(self) -> str:
        lines = [f"{self.form}: {_BY_AXIS if self.by_axis else _MEANINGS[self.form]}."]
        lines += [f"What bars more: {self.reason}."] * (self.reason is not None)
        lines += [f"It receives {self.receives}."] * bool(self.receives)
        return "\n".join([*lines, *(f"Not {each}." for each in self.passed_over)])


@entry_point
def explain(
    statistic: Callable[..., PyTree],
    *data: Any,
    paired: bool | None = None,
    args: tuple[Any, ...] = (),
) -> Explanation:
    """Say how a statistic would run on this data, and what keeps it from running faster.

    Parameters
    ----------
    statistic, *data, paired, args
        As for `bootstrap`.

    Returns
    -------
    Explanation
        ``form`` is "sums", "weights", "rows" or "host", and ``reason`` is what bars a better one.
        ``receives`` says what the function is given, and ``passed_over`` why nothing faster did.
        ``by_axis`` says whether code in Python gets many resamples in one call.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> [jrs.explain(f, x).form for f in (lambda v: v.std(), jnp.max, lambda v: v[0])]
    ['sums', 'weights', 'rows']
    """
    call = Call(statistic, data, paired, args, "propagate", None, None, None)
    return explanation(call)


def explanation(call: Call, labels: tuple[str, ...] = ()) -> Explanation:
    with withheld_warnings():
        data = call.read(least_rows=1, designs=labels)
        problem = inspect(call, data, ANY_KEY)
    statistic = problem.statistic
    with problem.engine.precision():
        form, reason = statistic.best_form(problem.on_device.arguments)
        by_axis = isinstance(statistic, OnHost) and bool(statistic.by_axis(data.arguments))
    if data.why_in_python:
        reason = f"JAX cannot trace {statistic.name} ({data.why_in_python})"
    return Explanation(form, reason, data.receives, data.passed_over, by_axis)
