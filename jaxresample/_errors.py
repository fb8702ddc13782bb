"""The package's warning."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class ResampleWarning(UserWarning):
    """A result was computed, but there is a reason not to trust it."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResampleWarning, stacklevel=level)
