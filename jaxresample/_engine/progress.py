"""The progress bar."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_SECONDS_BEFORE_BAR = 2
_advice: contextvars.ContextVar[str | None] = contextvars.ContextVar("advice", default=None)


class _HiddenBar(contextlib.nullcontext):
    def __enter__(self) -> "_HiddenBar":
        return self

    def update(self, count: int) -> None:
        pass


@contextlib.contextmanager
def beside_the_bar(advice: str | None) -> Iterator[None]:
    """Show a few words beside any progress bar that starts in this block."""
    token = _advice.set(advice)
    try:
        yield
    finally:
        _advice.reset(token)


def progress_bar(
    total: int | None, progress: bool | None, unit: str = "replicates"
) -> "tqdm | _HiddenBar":
    """Return a bar to use in a ``with`` block. By default it shows only where someone watches."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return _HiddenBar()
    from tqdm import tqdm  # A run that shows no bar is spared its import.

    return tqdm(
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        leave=False,
        desc=_advice.get(),
        delay=0 if progress else _SECONDS_BEFORE_BAR,
        disable=False,  # Or TQDM_DISABLE would overrule the choice above.
    )
