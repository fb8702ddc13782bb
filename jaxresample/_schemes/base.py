"""The interface of a resampling scheme, and the default one.

A new scheme is a `Scheme` with the `scheme` decorator, in a file of its own, and one line in
``jaxresample/schemes.py``. It needs only `Scheme.plan`. The rest of the library learns all else
from the private attributes and methods here, which it may override.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, row_count
from jaxresample._data.columns import ColumnsEncoding
from jaxresample._data.encodings import decoded, encodings_in
from jaxresample._data.labels import Labels, with_fields
from jaxresample._plans.base import Plan, Simulated, Weights
from jaxresample._plans.replacement import WithReplacement

_BUILT_IN_PLANS: set[Callable[..., Plan]] = set()


@dataclass(frozen=True)
class Traits:
    """What the bootstrap's summaries and warnings must know about a scheme."""

    why_no_bca: str | None
    """None if the jackknife of ``strata`` and ``clusters`` gives the acceleration."""
    independent_rows: bool = False
    """Whether leaving out rows gives a resample's standard error."""
    units: int = 0
    """The rows or clusters that it draws. Unless 0, the calibrated interval resamples each resample
    by the same plan, which must then be a `RowPlan`, or `Clustered` of one."""
    moves_rows: bool = True
    """Whether a resample holds the sample's rows in other places."""
    strata: Labels | None = None
    """One label for each cluster if there are clusters, and otherwise for each row."""
    clusters: Labels | None = None
    scale: float = 1.0
    """The factor on the replicates' deviations from the estimate."""
    bias_scale: float = 1.0
    default_method: str = "percentile"
    """The interval to give if there is no BCa."""
    block_length: float | jax.Array | None = None
    blind_to_extremes: str | None = None
    """Its name for a warning, if it never drops a row, so that a maximum never varies."""
    degrees: int | None = None
    """A survey design's degrees of freedom. With them the default is the t interval."""
    weights: str | None = None
    """The column of sampling weights that it varies."""
    published: bool = False
    """Whether its replicates are a fixed list, which gives a variance about the estimate alone."""


class Scheme:
    """The base class of the schemes. To write your own, subclass it and define ``plan``.

    ``plan(self, *data)`` gets the data arguments as JAX arrays, once for each independent sample.
    It returns `Rows`, `Weights` or `Simulated`, which says how to draw one resample from a key.

    Attributes
    ----------
    paired
        Set it to True if the scheme needs all data arguments to share their rows.

    Examples
    --------
    >>> import jax, jaxresample as jrs
    >>> class HalfSample(jrs.schemes.Scheme):
    ...     def plan(self, x):
    ...         draw = lambda key: 2 * jax.random.bernoulli(key, shape=[len(x)])
    ...         return jrs.schemes.Weights(draw)
    >>> jrs.bootstrap(jrs.stats.mean, jrs.datasets.mixture(), key=0, scheme=HalfSample()).n_failed
    0
    """

    paired: ClassVar[bool | None] = None

    _label_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that hold one label a row, or the name of a column."""

    _spans_samples: ClassVar[bool] = False
    """Whether one plan covers all independent samples."""

    _alters_values: ClassVar[bool] = False
    """Whether resamples hold values that the sample does not."""

    _plan_pads: ClassVar[bool] = False
    """Whether its plan has `Plan.padded`."""

    _identity: ClassVar[str | None] = None
    """A name for the cache of programs, if its plan depends on nothing but the data's shape."""

    def __post_init__(self) -> None:
        """Read the labels at once, but keep a column's name until there are data."""
        for name in self._label_fields:
            given, is_optional = getattr(self, name), hasattr(type(self), name)
            if not (isinstance(given, str) or (given is None and is_optional)):
                object.__setattr__(self, name, Labels.read(given, name))

    def plan(self, *data: PyTree) -> Plan:
        """Return the way to draw a resample of ``data``.

        Parameters
        ----------
        *data
            The data arguments, traced by JAX. With independent samples it is called for each one.

        Returns
        -------
        Rows, Weights or Simulated
        """
        raise NotImplementedError(f"{type(self).__name__} must define plan(self, *data).")

    def _for_arguments(self, values: Sequence[object]) -> "tuple[Scheme, Sequence[object]]":
        """Return the scheme and a sample's data arguments, as they must be before they are read."""
        return self, values

    def _for_data(self, sample: Sample, kept: np.ndarray) -> "Scheme":
        """Check the scheme against a sample, and return it with what the data decide filled in.

        ``kept`` marks the rows that ``nan_policy`` did not omit.
        """
        labels = {name: each.for_rows(kept) for name, each in self._row_labels().items()}
        return with_fields(self, **labels) if labels else self

    def _traits(self, rows: int) -> Traits:
        """Describe the scheme. For BCa, return ``Traits(None, strata=..., clusters=...)``."""
        return Traits("no jackknife is known to match this scheme", moves_rows=False)

    def _copied_clusters(self) -> list[Labels]:
        """Return the labels whose clusters a resample may hold more than once."""
        return []

    @property
    def _n_published(self) -> int:
        """How many replicates it has, if they are a fixed list. Its plan then takes numbers."""
        return 0

    @property
    def _streams(self) -> bool:
        """Whether it can resample `Batches` and sharded rows, one block at a time."""
        return False

    @property
    def _has_users_plan(self) -> bool:
        """Whether the user wrote `plan`, perhaps in a subclass of a built-in scheme."""
        return getattr(self.plan, "__func__", None) not in _BUILT_IN_PLANS

    @property
    def _draws_unchecked(self) -> bool:
        """Whether a replicate can fail because its draw is no resample."""
        return self._has_users_plan

    @property
    def _can_pad(self) -> bool:
        return self._plan_pads and not self._has_users_plan

    def _plan_for(self, sample: Sample, in_counts: bool) -> Plan:
        """Return `plan`, checked if it is the user's. ``in_counts`` rescales shares to counts."""
        if not self._has_users_plan:
            return self.plan(*sample)
        plan, name = self.plan(*decoded(sample)), type(self).__name__
        if not isinstance(plan, Plan):
            raise TypeError(
                f"{name}.plan must return Rows(draw), Weights(draw) or Simulated(draw) from "
                f"jrs.schemes, not {type(plan).__name__}."
            )
        if isinstance(plan, Simulated) and {*map(type, encodings_in(sample))} - {ColumnsEncoding}:
            raise TypeError(
                f"{name} makes new values, which must be floats. Pass float arrays as data, and "
                "cast them in the statistic."
            )
        return plan.in_counts() if in_counts and isinstance(plan, Weights) else plan

    def _labels(self, field: str) -> Labels:
        """Return the labels in one of the `_label_fields`."""
        return Labels.read(getattr(self, field), field)

    def _row_labels(self) -> dict[str, Labels]:
        """Return the labels in each field that was given some."""
        given = (name for name in self._label_fields if getattr(self, name) is not None)
        return {name: self._labels(name) for name in given}

    def _for_rows(self, rows: np.ndarray) -> Self:
        """Return the scheme for some of the rows, such as one group of ``by=``."""
        cut = {name: labels.take(rows) for name, labels in self._row_labels().items()}
        return with_fields(self, **cut) if cut else self


_S = TypeVar("_S", bound=Scheme)


@dataclass_transform(frozen_default=True)
def scheme(cls: type[_S]) -> type[_S]:
    """Declare a built-in scheme: a frozen dataclass, registered with JAX, whose plan is trusted."""
    _BUILT_IN_PLANS.add(cls.plan)
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


@scheme
class Ordinary(Scheme):
    """Draw rows with replacement: what ``scheme=None`` means."""

    _plan_pads = True
    _identity = "rows"

    def plan(self, *data: PyTree) -> Plan:
        return WithReplacement(row_count(data), row_count(data))

    def _traits(self, rows: int) -> Traits:
        return Traits(None, independent_rows=True, units=rows)
