"""The interface of a resampling scheme."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxresample._arrays import Sample, row_count
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import Plan
from jaxresample._plans.independent import WithReplacement

_T = TypeVar("_T")

STATIC = {"static": True}


@dataclass(frozen=True)
class Traits:
    """What the bootstrap's summaries must know about a scheme."""

    why_no_bca: str | None
    independent_rows: bool = False
    """Whether leaving out rows gives a resample's standard error."""
    units: int = 0
    """How many rows or clusters it draws, if a resample can be resampled in the same way."""
    moves_rows: bool = True
    """Whether a resample holds the sample's rows in other places."""
    strata: Labels | None = None
    """One label for each cluster if there are clusters, and otherwise for each row."""
    clusters: Labels | None = None
    scale: float = 1.0
    bias_scale: float = 1.0
    default_method: str = "percentile"
    """The interval to give if there is no BCa."""
    block_length: Any = None


class Scheme:
    """Subclass this and write `plan`. With independent samples it is called for each one.

    >>> import jax, jaxresample as jrs
    >>> class HalfSample(jrs.schemes.Scheme):
    ...     def plan(self, x):
    ...         draw = lambda key: 2 * jax.random.bernoulli(key, shape=[len(x)])
    ...         return jrs.schemes.Weights(draw)
    >>> jrs.bootstrap(jrs.stats.mean, jrs.datasets.mixture(), key=0, scheme=HalfSample()).n_failed
    0
    """

    paired: ClassVar[bool | None] = None
    """Set it to True if the scheme needs all data arguments to share their rows."""

    _spans_samples: ClassVar[bool] = False
    """Whether one plan covers all independent samples."""

    _alters_values: ClassVar[bool] = False
    """Whether resamples hold values that the sample does not."""

    _identity: ClassVar[str | None] = None
    """A name, for a scheme whose plan depends on nothing but the data."""

    def plan(self, *data: Any) -> Plan:
        """Return `Rows`, `Weights` or `Simulated`. It runs once, on traced data."""
        raise NotImplementedError(f"{type(self).__name__} must define plan(self, *data).")

    def _for_data(self, sample: Sample, kept: np.ndarray) -> "Scheme":
        """Check the scheme against a sample, and settle whatever was left to the data."""
        return self

    def _traits(self, rows: int) -> Traits:
        return Traits("no jackknife is known to match this scheme", moves_rows=False)


@dataclass_transform(frozen_default=True)
def scheme(cls: type[_T]) -> type[_T]:
    """Make a frozen dataclass, registered with JAX."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


@scheme
class Ordinary(Scheme):
    """Rows with replacement: what ``scheme=None`` means."""

    _identity = "rows"

    def plan(self, *data: Any) -> Plan:
        return WithReplacement(row_count(data), row_count(data))

    def _traits(self, rows: int) -> Traits:
        return Traits(None, independent_rows=True, units=rows)
