"""The replicate weights that a survey publishes in place of its design."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxresample._base.arrays import PyTree, Sample, float_type, is_traced
from jaxresample._data.frames import without_columns
from jaxresample._data.labels import with_fields
from jaxresample._data.options import real_number
from jaxresample._data.sampling_weights import read_weights, weights_name, with_float_column
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.survey import ReplacedColumn
from jaxresample._schemes.base import Scheme, Traits, scheme

_NEGLIGIBLE = 1e-10  # An eigenvalue of the columns' products, as a share of the largest.


@scheme
class ReplicateWeights(Scheme):
    """Use a survey's published replicate weights: each column stands in for ``weights`` in turn.

    Nothing is drawn, so no key is needed, and ``n_resamples`` is the number of columns. The
    interval is Student's t, with the rank of the columns less one as its degrees of freedom. The
    columns are made for a variance: ``bias`` is only their replicates' mean less the estimate.

    Parameters
    ----------
    weights
        The name of the column of sampling weights, which the statistic must read.
    columns
        The names of the R columns of replicate weights. They are whole weights, and not factors on
        ``weights``. The statistic does not receive them.
    scale
        The variance is this times the replicates' sum of squares about the estimate. The survey's
        guide gives it: 1 / R for balanced half-samples or a bootstrap, 1 / (R (1 - k)²) for Fay's
        method, (R - 1) / R for a jackknife, and 4 / R for successive differences.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> data = {"y": [1.0, 5.0], "w": [10, 10], "w1": [20, 0], "w2": [0, 20]}
    >>> scheme = jrs.schemes.ReplicateWeights("w", ["w1", "w2"], scale=1 / 2)
    >>> boot = jrs.bootstrap(lambda d: (d["w"] * d["y"]).sum(), data, scheme=scheme)
    >>> float(boot.estimate), float(boot.se)
    (60.0, 40.0)
    """

    weights: str = field(metadata=STATIC)
    columns: Sequence[str] = field(metadata=STATIC)
    scale: float = field(metadata=STATIC)

    paired = True

    if TYPE_CHECKING:

        @property
        def _table(self) -> np.ndarray:
            """The columns, one a row. `_for_arguments` fills it in."""

    def __post_init__(self) -> None:
        weights_name(self.weights)
        names = tuple(self.columns) if np.iterable(self.columns) else ()
        if isinstance(self.columns, str) or not all(isinstance(each, str) for each in names):
            raise TypeError("columns must be a list of names, as in [f'w{i}' for i in range(80)].")
        if len(names) < 2 or len({*names, self.weights}) <= len(names):
            raise ValueError(
                f"columns must name two or more columns, each once, and not {self.weights!r}."
            )
        if not 0 < real_number("scale", self.scale) < math.inf:
            raise ValueError(f"scale must be positive, such as 4 / 80, not {self.scale}.")
        object.__setattr__(self, "columns", names)

    def plan(self, *data: PyTree) -> Plan:
        return ReplacedColumn(self.weights, self._table.astype(float_type(data), copy=False))

    @property
    def _n_published(self) -> int:
        return len(self.columns)

    def _for_arguments(self, values: Sequence[object]) -> tuple[Scheme, Sequence[object]]:
        if is_traced(table := [read_weights(name, values) for name in self.columns]):
            raise TypeError(
                "Replicate weights must be concrete, because they fix the degrees of freedom. "
                "Capture them in the jitted function instead of passing them as an argument."
            )
        if {len(each) for each in table} != {len(read_weights(self.weights, values))}:
            raise ValueError(f"Each of columns needs one weight a row, as {self.weights!r} has.")
        values = [with_float_column(without_columns(x, self.columns), self.weights) for x in values]
        return with_fields(self, _table=np.array(table, np.float64)), values

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        own = self if kept.all() else self._for_rows(kept)
        if not (complete := np.isfinite(own._table).all(axis=1)).all():
            raise ValueError(
                f"The column {self.columns[complete.argmin()]!r} has a missing or infinite weight. "
                "Give a row that its replicate leaves out a weight of 0."
            )
        return own

    def _for_rows(self, rows: np.ndarray) -> Self:
        return with_fields(self, _table=self._table[:, rows])

    def _traits(self, rows: int) -> Traits:
        rank = np.linalg.matrix_rank(self._table @ self._table.T, hermitian=True, rtol=_NEGLIGIBLE)
        return Traits(
            "published replicates give only a variance",
            moves_rows=False,
            scale=math.sqrt(self.scale * len(self.columns)),
            degrees=max(int(rank) - 1, 1),
            weights=self.weights,
            published=True,
        )
