"""The residual bootstrap, and what it shares with the wild one."""

from __future__ import annotations

from dataclasses import field

import jax
import numpy as np

from jaxresample._base.arrays import Array, PyTree, Sample
from jaxresample._data.columns import without_encodings
from jaxresample._data.encodings import decoded
from jaxresample._models.losses import residuals
from jaxresample._models.model import Model
from jaxresample._plans.base import STATIC, Plan, Simulated
from jaxresample._plans.indices import draw_rows
from jaxresample._schemes.base import Scheme, Traits, scheme


@scheme
class FixedX(Scheme):
    """The base of the schemes that keep x, and make new responses from a fitted model."""

    model: Model = field(metadata=STATIC)

    paired = _alters_values = True

    def _residuals(self, x: PyTree, y: jax.Array) -> Array:
        x = decoded(x)
        return residuals(y, self.model.predict(self.model.fit(x, y), x))

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        name = type(self).__name__
        if not isinstance(self.model, Model):
            raise TypeError(
                f"{name} needs a JAX model, such as jrs.models.linear() or a jrs.Model."
            )
        if len(sample) != 2 or not hasattr(y := without_encodings(sample[1]), "shape"):
            raise TypeError(f"{name} needs two data arguments: bootstrap(statistic, x, y, ...).")
        self.model._check(sample[0], y)
        return self

    def _traits(self, rows: int) -> Traits:
        return Traits(
            "x is held fixed, and the jackknife's acceleration treats it as random",
            moves_rows=False,
        )


@scheme
class Residuals(FixedX):
    """Keep x, and add resampled, centred residuals to the fitted values.

    It assumes a constant variance; `Wild` does not. The data arguments are x and y.

    Parameters
    ----------
    model
        A JAX model, such as ``jrs.models.linear()``.

    References
    ----------
    Freedman (1981). Bootstrapping regression models. Annals of Statistics 9, 1218-1228.

    Examples
    --------
    >>> import jaxresample as jrs, numpy as np
    >>> x = np.linspace(0, 1, 200)
    >>> y = x + np.random.default_rng(0).normal(size=200)
    >>> scheme = jrs.schemes.Residuals(jrs.models.linear())
    >>> boot = jrs.bootstrap(jrs.stats.ols, x, y, key=0, scheme=scheme)
    >>> round(float(boot.se[1]), 1)
    0.2
    """

    def plan(self, *data: PyTree) -> Plan:
        x, y = data[0], without_encodings(data[1])
        errors = self._residuals(x, y)
        fitted, centred = y - errors, errors - errors.mean(axis=0, keepdims=True)
        return Simulated(lambda key: (x, fitted + draw_rows(key, centred, len(y))))
