"""The key of a statistic that draws at random, which it asks for by a keyword-only ``key``."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._plans import bits

ANY_KEY = np.zeros(2, np.uint32)
"""For a trial of the user's code, whose value is thrown away."""

FIX_THE_KEY = "functools.partial(f, key=jax.random.key(0))"

_STREAM = -1  # The samples' streams count from 0.
_ESTIMATE = np.int32(-1)


def asks_for_key(function: Callable[..., object]) -> bool:
    """Return whether it has a keyword-only ``key`` with no default."""
    if isinstance(function, FunctionType):  # Whatever it wraps, it must take the key itself.
        code = function.__code__
        if not (code.co_kwonlyargcount or code.co_flags & inspect.CO_VARKEYWORDS):
            return False
    return any(each.kind is each.KEYWORD_ONLY for each in _required_key(function))


def lacks_positional_key(function: Callable[..., object], given: int) -> bool:
    """Return whether ``given`` arguments stop short of a positional ``key`` with no default."""
    return any(each.kind is not each.KEYWORD_ONLY for each in _required_key(function, given))


def _required_key(function: Callable[..., object], after: int = 0) -> list[inspect.Parameter]:
    try:
        parameters = list(inspect.signature(function).parameters.values())[after:]
    except (TypeError, ValueError):
        return []
    return [each for each in parameters if each.name == "key" and each.default is each.empty]


def key_argument(key: Array | None) -> dict[str, jax.Array]:
    """Return the keywords that hand two words to the function as a JAX key."""
    if key is None:
        return {}
    return {"key": jax.random.wrap_key_data(cast(jax.Array, key), impl="threefry2x32")}


def key_of_estimate(seed: Array) -> jax.Array:
    return key_of_replicate(seed, _ESTIMATE)


def key_of_replicate(seed: Array, number: Array | np.integer | tuple[Array, Array]) -> jax.Array:
    """Return the two words of a key. In a double bootstrap, ``number`` is outer and inner."""
    for each in number if isinstance(number, tuple) else [number]:
        seed = jax.random.key_data(bits.replicate_key(seed, each, _STREAM))
    return jnp.asarray(seed)
