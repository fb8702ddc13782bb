"""What happens around every public call."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxresample._engine.settings import own_settings
from jaxresample._errors import collected_doubts
from jaxresample._results.base import Result

_P = ParamSpec("_P")
_R = TypeVar("_R")


def entry_point(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a method under the library's settings, and hand its doubts to its result."""

    @functools.wraps(method)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with own_settings(), collected_doubts() as doubts:
            result = method(*args, **kwargs)
        return result._doubting(doubts) if isinstance(result, Result) else result

    return call
