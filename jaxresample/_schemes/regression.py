"""Schemes for regression with fixed x: new responses from a fitted model."""

from dataclasses import field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, along_rows, take
from jaxresample._draws.indices import draw_rows
from jaxresample._draws.variates import coin_flips
from jaxresample._inputs.labels import labels_or_name
from jaxresample._inputs.order import as_given
from jaxresample._learning.losses import residuals
from jaxresample._learning.model import Model
from jaxresample._plans.base import Plan, Simulated
from jaxresample._schemes.base import STATIC, Scheme, Traits, scheme
from jaxresample._schemes.groups import read_clusters


@scheme
class _FixedX(Scheme):
    model: Model = field(metadata=STATIC)

    paired = _alters_values = True

    def _residuals(self, x: Any, y: Array) -> Array:
        x = as_given(x)
        return residuals(y, self.model.predict(self.model.fit(x, y), x))

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        name = type(self).__name__
        if not isinstance(self.model, Model):
            raise TypeError(
                f"{name} needs a JAX model, such as jrs.models.linear() or a jrs.Model."
            )
        if len(sample) != 2 or not hasattr(sample[1], "shape"):
            raise TypeError(f"{name} needs two data arguments: bootstrap(statistic, x, y, ...).")
        self.model._check(*sample)
        return self

    def _traits(self, rows: int) -> Traits:
        return Traits(
            "x is held fixed, and the jackknife's acceleration treats it as random",
            moves_rows=False,
        )


@scheme
class Residuals(_FixedX):
    """Add resampled, centred residuals to the fitted values. It assumes a constant variance."""

    def plan(self, *data: Any) -> Plan:
        x, y = data
        errors = self._residuals(x, y)
        fitted, centred = y - errors, errors - errors.mean(axis=0, keepdims=True)
        return Simulated(lambda key: (x, fitted + draw_rows(key, centred, len(y))))


@scheme
class Wild(_FixedX):
    """Give each residual, or each cluster's residuals, a random sign (Rademacher weights)."""

    clusters: Any = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.clusters is not None:
            object.__setattr__(self, "clusters", labels_or_name(self.clusters, "clusters"))

    def plan(self, *data: Any) -> Plan:
        x, y = data
        mirrored = y - 2 * self._residuals(x, y)

        def draw(key: Array) -> Sample:
            if self.clusters is None:
                flipped = coin_flips(key, len(y))
            else:
                flipped = take(coin_flips(key, self.clusters.count), self.clusters.codes)
            return x, jnp.where(along_rows(flipped, y), mirrored, y)

        return Simulated(draw)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        super()._for_data(sample, kept)
        return (
            self
            if self.clusters is None
            else replace(self, clusters=read_clusters(self.clusters, kept))
        )
