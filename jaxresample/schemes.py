"""Ways to resample, for ``bootstrap(..., scheme=...)``.

To write your own, subclass `Scheme` and return `Rows`, `Weights` or `Simulated` from ``plan``.
"""

from jaxresample._plans.base import Rows as Rows
from jaxresample._plans.base import Simulated as Simulated
from jaxresample._plans.base import Weights as Weights
from jaxresample._schemes.base import Scheme as Scheme
from jaxresample._schemes.bayesian import Bayesian as Bayesian
from jaxresample._schemes.blocks import Blocks as Blocks
from jaxresample._schemes.clusters import Clusters as Clusters
from jaxresample._schemes.crossed import Crossed as Crossed
from jaxresample._schemes.multinomial import Multinomial as Multinomial
from jaxresample._schemes.normal import Normal as Normal
from jaxresample._schemes.parametric import Parametric as Parametric
from jaxresample._schemes.poisson import Poisson as Poisson
from jaxresample._schemes.replicate_weights import ReplicateWeights as ReplicateWeights
from jaxresample._schemes.residuals import Residuals as Residuals
from jaxresample._schemes.smoothed import Smoothed as Smoothed
from jaxresample._schemes.stratified import Stratified as Stratified
from jaxresample._schemes.subsample import Subsample as Subsample
from jaxresample._schemes.survey import Survey as Survey
from jaxresample._schemes.wild import Wild as Wild

__all__ = [name for name in dir() if not name.startswith("_")]
