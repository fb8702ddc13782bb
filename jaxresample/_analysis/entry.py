"""What happens around every public call."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxresample._engine.room import naming_exhaustion
from jaxresample._engine.settings import own_settings
from jaxresample._errors import collected_doubts
from jaxresample._results.base import Result
from jaxresample._results.frames import library_of

_P = ParamSpec("_P")
_R = TypeVar("_R")


def entry_point(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a method under the library's settings, and hand its doubts to its result."""

    @functools.wraps(method)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with own_settings(), naming_exhaustion(), collected_doubts() as doubts:
            result = method(*args, **kwargs)
        if not isinstance(result, Result):
            return result
        return result._doubting(doubts)._answering_in(library_of(*args, *kwargs.values()))

    return call
