"""Rows that arrive in pieces."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from jaxresample._inputs.frames import frame_of, series_of


class Batches:
    """Rows in pieces, as the only data of `bootstrap` with ``scheme=schemes.Poisson()``.

    ``source`` is an iterable of arrays, frames, dicts or Arrow record batches, or of tuples of
    them for a statistic of several arguments. It is read once, so a generator will do. The
    statistic must have a sums form: see `explain`.

    >>> import numpy as np, jaxresample as jrs
    >>> pieces = jrs.Batches(np.array_split(jrs.datasets.mixture(), 7))
    >>> boot = jrs.bootstrap(lambda x: x.mean(), pieces, scheme=jrs.schemes.Poisson(), key=0)
    >>> round(float(boot.se), 2)
    0.22
    """

    def __init__(self, source: Iterable[Any]) -> None:
        if _is_one_table(source):
            raise TypeError(
                f"Batches takes an iterable of pieces, and this {type(source).__name__} is one "
                "table. Pass it to bootstrap as it is, or cut it: Batches([first, second])."
            )
        if not isinstance(source, Iterable):
            raise TypeError(
                f"Batches takes an iterable of pieces, not a {type(source).__name__}. Pass a list "
                "or a generator, such as dataset.to_batches()."
            )
        self.source = source
        self._started = False
        self._library = "pandas"

    def _pieces(self) -> Iterator[Any]:
        pieces = iter(self.source)
        if self._started and pieces is self.source:
            raise ValueError(
                "These Batches have been read before, and a generator cannot start again. Make a "
                "new one for each call."
            )
        self._started = True
        return pieces

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        raise TypeError(
            "Batches can only be the sole data of bootstrap(..., scheme=jrs.schemes.Poisson()). "
            "For anything else, pass one piece or the whole table."
        )

    def __repr__(self) -> str:
        return f"Batches(<{type(self.source).__name__}>)"


def _is_one_table(source: Any) -> bool:
    if isinstance(source, Iterator):
        return False
    is_array = isinstance(source, np.ndarray | jax.Array) and source.dtype != object
    if is_array or isinstance(source, Mapping | str):
        return True
    return frame_of(source) is not None or series_of(source) is not None
