"""The bootstrap of a survey with strata, clusters and sampling weights."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jaxresample._base.arrays import PyTree, Sample, float_type
from jaxresample._data.labels import Labels, require_one_a_row, with_fields
from jaxresample._data.sampling_weights import read_weights, weights_name, with_float_column
from jaxresample._plans.base import STATIC, Plan
from jaxresample._plans.survey import RescaledColumn, SurveyDesign
from jaxresample._schemes.base import Scheme, Traits, scheme


@scheme
class Survey(Scheme):
    """Rescale a survey's sampling weights, by Rao and Wu's bootstrap.

    Each replicate draws n - 1 of each stratum's n clusters. It is the statistic on the same rows,
    with the column of weights rescaled by those draws. The default interval is Student's t, with
    the clusters less the strata as its degrees of freedom. A group of ``by=``, or the rows that
    ``nan_policy="omit"`` leaves, is a domain: its strata keep all their clusters.

    Parameters
    ----------
    weights
        The name of the column of sampling weights, which the statistic must read.
    strata
        Each row's stratum, or the name of a column. The default is one stratum.
    clusters
        Each row's primary sampling unit, or the name of a column. Labels count within their
        stratum. By default each row is its own.
    fpc
        For each row, its stratum's number of clusters in the population, or the name of a column.
        Without it, clusters count as drawn with replacement, and each stratum needs two.

    References
    ----------
    Rao, Wu and Yue (1992). Some recent work on resampling methods for complex surveys. Survey
    Methodology 18, 209-217.

    Examples
    --------
    >>> import jaxresample as jrs, numpy as np
    >>> data = {"y": jrs.datasets.mixture(), "w": np.tile([10, 30], 50)}
    >>> scheme = jrs.schemes.Survey("w", strata=np.arange(100) // 10, clusters=np.arange(100) // 5)
    >>> boot = jrs.bootstrap(lambda d: (d["w"] * d["y"]).sum(), data, key=0, scheme=scheme)
    >>> boot.to_dict()["ci"]["method"]
    't'
    """

    weights: str = field(metadata=STATIC)
    strata: ArrayLike | str | None = field(default=None, metadata=STATIC)
    clusters: ArrayLike | str | None = field(default=None, metadata=STATIC)
    fpc: ArrayLike | str | None = field(default=None, metadata=STATIC)

    paired = True
    _label_fields = ("strata", "clusters", "fpc")

    def __post_init__(self) -> None:
        weights_name(self.weights)
        super().__post_init__()

    def plan(self, *data: PyTree) -> Plan:
        return RescaledColumn(self.weights, self._design.rao_wu(float_type(data)))

    def _for_arguments(self, values: Sequence[object]) -> tuple[Scheme, Sequence[object]]:
        rows = len(read_weights(self.weights, values))
        strata = Labels.single(rows) if self.strata is None else self.strata
        values = [with_float_column(each, self.weights) for each in values]
        return with_fields(self, strata=strata), values

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        for labels in self._row_labels().values():
            require_one_a_row(labels.name, len(labels.codes), len(kept))
        return with_fields(self, _design=self._design if kept.all() else self._design.take(kept))

    def _for_rows(self, rows: np.ndarray) -> Self:
        return with_fields(super()._for_rows(rows), _design=self._design.take(rows))

    def _traits(self, rows: int) -> Traits:
        return Traits(
            "it has no standard form for a survey's design",
            moves_rows=False,
            degrees=self._design.degrees,
            weights=self.weights if (self._design.shares < 1).any() else None,
        )

    @functools.cached_property
    def _design(self) -> SurveyDesign:
        """That of all the rows, until a domain's takes its place."""
        labels = self._row_labels()
        return SurveyDesign.of(labels["strata"], labels.get("clusters"), labels.get("fpc"))
