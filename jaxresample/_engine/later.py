"""Work that a traced call puts off until its value is read."""

from collections.abc import Callable
from typing import Generic, TypeVar

from jax.extend.core import get_opaque_trace_state

from jaxresample._base.arrays import is_traced
from jaxresample._engine.settings import callers_settings

_T = TypeVar("_T", covariant=True)


class Later(Generic[_T]):
    """Calls ``compute`` when it is first called itself.

    XLA drops what is never read, but only after JAX has traced and differentiated it. ``compute``
    must not call the user's function, whose variables may have changed by then.
    """

    def __init__(self, compute: Callable[[], _T]) -> None:
        self._compute, self._settings = compute, callers_settings()
        self._found: tuple[object, _T] | None = None

    def __call__(self) -> _T:
        # A value from inside a branch or a loop cannot be used outside it.
        trace = get_opaque_trace_state()
        if self._found is None or (self._found[0] != trace and is_traced(self._found[1])):
            with self._settings():
                self._found = trace, self._compute()
        return self._found[1]


def now(value: _T | Later[_T]) -> _T:
    return value() if isinstance(value, Later) else value
