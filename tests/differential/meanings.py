"""What a function means: its value on the user's own objects, or else on arrays."""

import re

import numpy as np

from tests.differential import containers


class FunctionRaised(Exception):
    """The function has no value on these rows."""


def on_own_objects(case, index="fresh"):
    return _meaning(case, lambda own: containers.pack(own, case.container, index, case.categories))


def on_arrays(case):
    return _meaning(case, lambda own: containers.as_arrays(own, case.container))


def takes_own_objects(case):
    """Whether the user's objects give a meaning of their own. JAX code never runs on them."""
    is_jax = case.function.dialect == "jax" and re.search(r"jnp\.|rankdata", case.function.source)
    has_library = re.search("pandas|polars|Arrow", case.container)
    return bool(has_library) and not is_jax and case.function.dialect != "built-in"


def _meaning(case, pack):
    function, names = case.function.for_loop(), case.function.columns

    def value(samples):
        data = [each for table in samples for each in pack({name: table[name] for name in names})]
        try:
            if not all(len(table["x"]) for table in samples):
                raise ValueError("A sample has no rows.")
            result = function(*data, *case.function.args)
            if isinstance(result, np.ndarray) and result.dtype == object:
                raise TypeError("A null of polars is not a number.")
            return np.ravel(list(result.values()) if type(result) is dict else result).astype(float)
        except Exception as error:
            raise FunctionRaised(repr(error)) from error

    return value
