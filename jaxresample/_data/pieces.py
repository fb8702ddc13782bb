"""Rows that arrive in pieces: `Batches`, and how each piece is read into the shape of the first."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._data.columns import ColumnsEncoding
from jaxresample._data.data import Data, RawData
from jaxresample._data.encodings import (
    Encoded,
    IntegerEncoding,
    encoding_of,
    encodings_in,
    is_encoded,
    keeping_order,
    map_columns,
)
from jaxresample._data.floats import Argument, read_argument, read_array, warn_if_digits_are_lost
from jaxresample._data.frames import columns_of, frame_of, header_of, table_of
from jaxresample._data.records import as_record, has_rows
from jaxresample._data.text import HashedTextEncoding, TextEncoding
from jaxresample._data.typed import read_typed

_ORDINALS = {1: "st", 2: "nd", 3: "rd"}


class Batches:
    """Rows in pieces, as the only data of `bootstrap` with ``scheme=schemes.Poisson()``.

    The statistic must have a sums form: see `explain`. The rows are read once, so there is no
    ``by=``, no ``extend``, and no BCa, studentized or calibrated interval.

    Parameters
    ----------
    source : iterable
        Arrays, frames, dicts or Arrow record batches, or tuples of them for a statistic of several
        arguments. It is read once, so a generator will do.

    Examples
    --------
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

    def __array__(self, dtype: object = None, copy: object = None) -> NoReturn:
        raise TypeError(
            "Batches can only be the sole data of bootstrap(..., scheme=jrs.schemes.Poisson()). "
            "For anything else, pass one piece or the whole table."
        )

    def __repr__(self) -> str:
        return f"Batches(<{type(self.source).__name__}>)"


def _is_one_table(source: object) -> bool:
    if isinstance(source, Iterator):
        return False
    is_array = isinstance(source, np.ndarray | jax.Array) and source.dtype != object
    return is_array or isinstance(source, Mapping | str) or table_of(source) is not None


@contextlib.contextmanager
def naming_the_piece(number: int) -> Iterator[None]:
    """Add the piece's number to any error about the data."""
    try:
        yield
    except (TypeError, ValueError) as error:
        count = number + 1
        ending = "th" if 10 < count % 100 < 14 else _ORDINALS.get(count % 10, "th")
        place = f"In piece {number} (the {count}{ending})"
        if type(error) not in (TypeError, ValueError):
            error.add_note(f"jaxresample: {place}.")
            raise
        raise type(error)(f"{place}: {error}").with_traceback(error.__traceback__) from None


@contextlib.contextmanager
def explaining_the_trial(rows: int) -> Iterator[None]:
    """Add to any error that the statistic saw only the first piece."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(
            f"jaxresample: the statistic was tried on the first piece, repeated to {rows} rows if "
            "shorter. Whatever it needs for each row must come in the piece, as a tuple or a dict."
        )
        raise


def arguments_in(piece: Any) -> tuple[Any, ...]:
    """Return the data arguments that one piece holds."""
    arguments = tuple(map(as_record, piece)) if isinstance(piece, tuple) else ()
    if not (arguments and all(map(has_rows, arguments))):
        arguments = (as_record(piece),)
    if not has_rows(arguments[0]):
        raise TypeError(
            f"A piece must be an array, a frame or a dict, not a {type(piece).__name__}. For a "
            "single row, yield [value]."
        )
    return arguments


def length_of(value: Any) -> int:
    """Return the number of rows in an unchecked argument."""
    if isinstance(value, Mapping):
        return max(map(length_of, value.values()), default=0)
    return len(value) if has_rows(value) else 1


def lengthened(value: Any, rows: int) -> Any:
    """Repeat its rows up to ``rows``, since code that is tried on a few may fail for that alone."""
    if isinstance(value, Mapping):
        return keeping_order({key: lengthened(x, rows) for key, x in value.items()}, like=value)
    if not (has_rows(value) and 0 < len(value) < rows):
        return value
    repeated = np.arange(rows) % len(value)
    if isinstance(value, np.ndarray | jax.Array):
        return np.asanyarray(value)[repeated]
    table = table_of(value)
    return [value[at] for at in repeated] if table is None else table[repeated].to_native()


def with_hashed_text(arguments: Sample) -> Sample:
    """Give each column of text an encoding that serves for words that are yet to come."""

    def hashed(column: Encoded) -> Encoded:
        if not isinstance(text := column.encoding, TextEncoding):
            return column
        return Encoded(column.values, HashedTextEncoding((), text.occurring, text.name))

    return map_columns(hashed, arguments)


@dataclass(frozen=True)
class Reader:
    """Reads each later piece as the first one was read."""

    model: Sample
    """The first piece, as the statistic takes it."""
    headers: Sequence[list[Any] | None]
    read_for_built_in: Callable[[RawData], Data] | None

    @staticmethod
    def headers_of(values: Sequence[Any]) -> list[list[Any] | None]:
        return list(map(header_of, values))

    def aligned(self, values: Sequence[Any]) -> list[Any]:
        """Put a piece's columns in the order of the first piece's."""
        if len(values) != len(self.headers):
            raise ValueError(
                f"It has {len(values)} argument(s), and the first had {len(self.headers)}. Give "
                "every piece the same."
            )
        return list(map(_aligned, values, self.headers))

    def read(self, source: RawData) -> Data:
        if self.read_for_built_in:
            data = self.read_for_built_in(source)
        else:
            own = list(map(_like, self.model, source.unlabelled, source.values, source.names))
            titles = (
                () if is_encoded(argument) else tuple(map(str, header_of(value) or ()))
                for argument, value in zip(own, source.unlabelled, strict=True)
            )
            data = replace(source, paired=True, least_rows=0).checked([*map(Argument, own, titles)])
        found, wanted = (
            [leaf.shape[1:] for leaf in jax.tree.leaves(x)] for x in (data.arguments, self.model)
        )
        if found != wanted:
            raise ValueError(
                f"Its rows have shapes {found}, and those of the first had {wanted}. Give every "
                "piece the same columns, with rows along axis 0."
            )
        return data

    def warn_of_absent_words(self) -> None:
        for encoding in encodings_in(self.model):
            if isinstance(encoding, HashedTextEncoding):
                encoding.warn_of_absent_words()


def _aligned(value: object, wanted: list[Any] | None) -> Any:
    if (found := header_of(value)) == wanted:
        return value
    if found is None or wanted is None or set(found) != set(wanted):
        raise ValueError(
            f"It has {_described(found)}, and the first had {_described(wanted)}. Give every "
            "piece the same columns."
        )
    if isinstance(value, Mapping):
        return keeping_order({name: value[name] for name in wanted}, like=value)
    frame = frame_of(value)
    assert frame is not None
    return frame[:, [found.index(name) for name in wanted]]


def _described(header: list[Any] | None) -> str:
    return "no named columns" if header is None else f"the columns {header}"


def _like(model: PyTree, value: object, with_labels: object, name: str) -> PyTree:
    """Read one argument with the columns and the encodings that ``model`` has."""
    by_name = isinstance(encoding_of(model), ColumnsEncoding)
    if not (by_name or isinstance(model, dict)):
        return _column_like(model, value, name)
    columns = columns_of(with_labels) or {}
    if by_name:
        columns = {str(label): column for label, column in columns.items()}
        own = {key: _column_like(x, columns[key], name) for key, x in model.values.items()}
        return Encoded(own, model.encoding)
    own = {k: _like(x, columns[k], columns[k], f"{name}[{k!r}]") for k, x in model.items()}
    return keeping_order(own, like=model)


def _column_like(model: PyTree, value: object, name: str) -> PyTree:
    encoding = encoding_of(model)
    if isinstance(encoding, HashedTextEncoding):
        column = read_typed(value, name, keeps_missing=True)
        if isinstance(text := encoding_of(column), TextEncoding):
            return encoding.recoded(column.values, text.vocabulary)
        if is_encoded(column) or not np.isnan(column).all():
            raise TypeError(f"{encoding.name} held text in the first piece. Give it text here.")
        return column
    if not isinstance(encoding, IntegerEncoding | None):
        return jax.tree.leaves(read_typed(value, name, keeps_missing=True))[0]
    warn_if_digits_are_lost([value], [name])
    try:
        return _integers(encoding, value, name) if encoding else read_argument(value, name).values
    except TypeError:
        if isinstance(encoding_of(read_typed(value, name, keeps_missing=True)), TextEncoding):
            raise TypeError(
                f"{name} has text in a column that held only numbers or missing values in the "
                "first piece. Give it one type in every piece, as with read_csv(..., dtype=)."
            ) from None
        raise


def _integers(encoding: IntegerEncoding, value: object, name: str) -> np.ndarray:
    floats, titles = read_array(value, name)
    present, are_flags = floats[np.isfinite(floats)], encoding.dtype.kind == "b"
    if (present != (present > 0 if are_flags else np.rint(present))).any():
        raise TypeError(
            f"{name}{''.join(f' (column {x!r})' for x in titles)} held "
            f"{'booleans' if are_flags else 'integers'} in the first piece, and holds other "
            "numbers here. Make it floats in every piece."
        )
    return floats
