"""Ready-made models. Each has an intercept, and stays accurate on badly scaled inputs."""

from jaxresample._models.linear import linear, polynomial, ridge
from jaxresample._models.logistic import logistic

__all__ = ["linear", "logistic", "polynomial", "ridge"]
