"""The package's warning, and the doubts that a result keeps."""

import contextlib
import contextvars
import inspect
import os
import traceback
import warnings
from collections.abc import Iterator

_PACKAGE = os.path.dirname(__file__) + os.sep

_doubts: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("doubts", default=None)


class ResampleWarning(UserWarning):
    """A result was computed, but there is a reason not to trust it."""


@contextlib.contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Gather what `warn` says inside the block, and say each thing once."""
    doubts: list[str] = []
    token = _doubts.set(doubts)
    try:
        yield doubts
    finally:
        _doubts.reset(token)


def doubts_so_far() -> tuple[str, ...]:
    return tuple(_doubts.get() or ())


def warn(message: str) -> None:
    """Warn of a doubt about the numbers, which the call's result will go on showing."""
    doubts = _doubts.get()
    if doubts is not None:
        if message in doubts:
            return
        doubts.append(message)
    advise(message)


def advise(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause lies."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    outermost = max(level for level, file in enumerate(files, 1) if file.startswith(_PACKAGE))
    warnings.warn(message, ResampleWarning, stacklevel=outermost + 1)
