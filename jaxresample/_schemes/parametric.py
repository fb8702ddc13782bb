"""The parametric bootstrap, from the user's own sampler."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field

from jaxresample._base.arrays import PyTree
from jaxresample._data.encodings import decoded
from jaxresample._plans.base import STATIC, Plan, Simulated
from jaxresample._schemes.base import Scheme, Traits, scheme

FROM_A_FIT = Traits(
    "the data's jackknife does not give the acceleration of a fitted distribution",
    independent_rows=True,
    moves_rows=False,
)
"""The traits of a scheme that draws new values from a fitted distribution."""


@scheme
class Parametric(Scheme):
    """Draw each resample from a distribution that you fit to the data.

    Parameters
    ----------
    sample
        ``sample(key, *data)`` returns new data of the same shapes, drawn with ``jax.random``. For
        several data arguments it returns a tuple.

    Examples
    --------
    >>> import jax, jaxresample as jrs
    >>> def sample(key, x):
    ...     return x.mean() + x.std() * jax.random.normal(key, x.shape)
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Parametric(sample)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.2
    """

    sample: Callable[..., PyTree] = field(metadata=STATIC)

    _spans_samples = _alters_values = True

    def __post_init__(self) -> None:
        if not callable(self.sample):
            raise TypeError("Parametric needs a function, sample(key, *data) -> data.")

    def plan(self, *data: PyTree) -> Plan:
        return Simulated(lambda key: self.sample(key, *decoded(data)))

    def _traits(self, rows: int) -> Traits:
        return FROM_A_FIT
