"""Ways to divide rows for ``cross_validate`` and ``select_model``."""

from jaxresample._prediction.splits import Double, Forward, Holdout, KFold, LeaveOneOut

__all__ = ["Double", "Forward", "Holdout", "KFold", "LeaveOneOut"]
