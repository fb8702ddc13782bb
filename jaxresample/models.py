"""Ready-made models. Each has an intercept, and stays accurate on badly scaled inputs."""

from jaxresample._learning.linear import linear, polynomial, ridge
from jaxresample._learning.logistic import logistic

__all__ = ["linear", "logistic", "polynomial", "ridge"]
