"""Ways to resample, for ``bootstrap(..., scheme=...)``.

To write your own, subclass `Scheme` and return `Rows`, `Weights` or `Simulated` from ``plan``.
"""

from jaxresample._plans.base import Rows, Simulated, Weights
from jaxresample._schemes.base import Scheme
from jaxresample._schemes.groups import Clusters, Crossed, Stratified
from jaxresample._schemes.regression import Residuals, Wild
from jaxresample._schemes.series import Blocks
from jaxresample._schemes.simulation import Normal, Parametric, Smoothed
from jaxresample._schemes.weights import Bayesian, Poisson, Subsample

__all__ = [
    "Bayesian",
    "Blocks",
    "Clusters",
    "Crossed",
    "Normal",
    "Parametric",
    "Poisson",
    "Residuals",
    "Rows",
    "Scheme",
    "Simulated",
    "Smoothed",
    "Stratified",
    "Subsample",
    "Weights",
    "Wild",
]
