"""The package's warning, and the doubts that a result keeps."""

import contextlib
import contextvars
import inspect
import os
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_T = TypeVar("_T")

Doubt: TypeAlias = str | Callable[[], Any]
"""A warning or, if it depends on traced values, what gives its clues (`_results/doubts.py`)."""

_doubts: contextvars.ContextVar[list[Doubt] | None] = contextvars.ContextVar("doubts", default=None)
_withheld: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "withheld", default=None
)
_muted = contextvars.ContextVar("muted", default=False)


class ResampleWarning(UserWarning):
    """A result was computed, but there is a reason not to trust it.

    The message names the remedy, and the printed result repeats it.

    Examples
    --------
    >>> import warnings
    >>> import jaxresample as jrs
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", jrs.ResampleWarning)  # Make every doubt an error.
    ...     result = jrs.jackknife(jrs.stats.mean, [1.0, 2.0, 4.0, 8.0])
    """


def collected_doubts() -> contextlib.AbstractContextManager[list[Any]]:
    """Gather each `Doubt` that `warn` is given inside the block, and say each thing once."""
    return _gathered(_doubts)


def withheld_warnings() -> contextlib.AbstractContextManager[list[str]]:
    """Gather every warning inside the block, and raise none."""
    return _gathered(_withheld)


@contextlib.contextmanager
def _gathered(place: contextvars.ContextVar[list[_T] | None]) -> Iterator[list[_T]]:
    messages: list[_T] = []
    previous = place.set(messages)
    try:
        yield messages
    finally:
        place.reset(previous)


class _WhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _muted.get()


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Ignore this thread's warnings. ``catch_warnings`` would act on every thread."""
    rule: Any = ("ignore", None, _WhileMuted("Muted", (Warning,), {}), None, 0)
    filters: Any = warnings.filters
    previous = _muted.set(True)
    filters.insert(0, rule)
    try:
        yield
    finally:
        _muted.reset(previous)
        with contextlib.suppress(ValueError):
            filters.remove(rule)


def first_line(error: BaseException) -> str:
    """Return the error's type and the first line of its message."""
    line = next(iter(str(error).splitlines()), "").rstrip(".")
    return f"{type(error).__name__}: {line}" if line else type(error).__name__


def doubts_so_far() -> tuple[Doubt, ...]:
    """Return what `warn` has said inside the current `collected_doubts` block."""
    return tuple(_doubts.get() or ())


def warn(message: Doubt) -> None:
    """Warn of a doubt about the numbers, which the call's result will go on showing."""
    doubts = _doubts.get()
    if doubts is not None:
        if message in doubts:
            return
        doubts.append(message)
    if isinstance(message, str):
        advise(message)


def advise(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause lies."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(message)
        return
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    outermost = max(level for level, file in enumerate(files, 1) if file.startswith(_PACKAGE))
    warnings.warn(message, ResampleWarning, stacklevel=outermost + 1)
