"""Reads every piece of a sample into the shape that its first one was given."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Sample, Tree
from jaxresample._inputs.columns import read_array
from jaxresample._inputs.data import Data, checked_data, read_argument
from jaxresample._inputs.digits import warn_if_digits_are_lost
from jaxresample._inputs.frames import columns_of, frame_of, series_of
from jaxresample._inputs.kinds import Kinded, Whole, is_kinded, kinds_in
from jaxresample._inputs.named import Names
from jaxresample._inputs.source import Source
from jaxresample._inputs.text import Hashed, Words
from jaxresample._inputs.typed import read_typed

_ORDINALS = {1: "st", 2: "nd", 3: "rd"}


@contextlib.contextmanager
def naming_the_piece(number: int) -> Iterator[None]:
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
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(
            f"jaxresample: the statistic was tried on the first piece, repeated to {rows} rows if "
            "shorter. Whatever it needs for each row must come in the piece, as a tuple or a dict."
        )
        raise


def arguments_in(piece: Any) -> tuple[Any, ...]:
    several = isinstance(piece, tuple) and piece and all(map(_has_rows, piece))
    arguments = piece if several else (piece,)
    if not _has_rows(arguments[0]):
        raise TypeError(
            f"A piece must be an array, a frame or a dict, not a {type(piece).__name__}. For a "
            "single row, yield [value]."
        )
    return arguments


def length_of(value: Any) -> int:
    if isinstance(value, Mapping):
        return max(map(length_of, value.values()), default=0)
    return len(value) if _has_rows(value) else 1


def lengthened(value: Any, rows: int) -> Any:
    """With its rows repeated, since code that is tried on a few may fail for that alone."""
    if isinstance(value, Mapping):
        return {key: lengthened(column, rows) for key, column in value.items()}
    if not (_has_rows(value) and 0 < len(value) < rows):
        return value
    places = np.arange(rows) % len(value)
    if isinstance(value, np.ndarray | jax.Array):
        return np.asanyarray(value)[places]
    table = series_of(value) if (frame := frame_of(value)) is None else frame
    return [value[at] for at in places] if table is None else table[places].to_native()


def with_hashed_text(arguments: Sample) -> Sample:
    def hashed(node: Tree) -> Tree:
        if is_kinded(node) and isinstance(node.kind, Words):
            return Kinded(node.values, Hashed((), node.kind.occurring, node.kind.name))
        return node

    return _map_columns(hashed, arguments)


def with_floats_for_integers(arguments: Sample) -> Sample:
    """A column may hold whole numbers in one piece and fractions in the next."""

    def freed(node: Tree) -> Tree:
        whole = is_kinded(node) and isinstance(node.kind, Whole) and node.kind.dtype.kind != "b"
        return node.values if whole else node

    return _map_columns(freed, arguments)


@dataclass(frozen=True)
class Reader:
    model: Sample
    """The first piece, as the statistic takes it."""
    headers: Sequence[list[Any] | None]
    read_for_built_in: Callable[[Source], Data] | None

    @staticmethod
    def headers_of(values: Sequence[Any]) -> list[list[Any] | None]:
        return list(map(_header, values))

    def aligned(self, values: Sequence[Any]) -> list[Any]:
        """With the first piece's columns, in its order."""
        if len(values) != len(self.headers):
            raise ValueError(
                f"It has {len(values)} argument(s), and the first had {len(self.headers)}. Give "
                "every piece the same."
            )
        return list(map(_aligned, values, self.headers))

    def read(self, source: Source) -> Data:
        if self.read_for_built_in:
            data = self.read_for_built_in(source)
        else:
            own = map(_like, self.model, source.unlabelled, source.values, source.names)
            named = [
                (argument, tuple(map(str, _header(value) or ())) * (not is_kinded(argument)))
                for argument, value in zip(own, source.unlabelled, strict=True)
            ]
            data = checked_data(named, True, source.nan_policy, source.names, least_rows=0)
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
        for kind in kinds_in(self.model):
            if isinstance(kind, Hashed):
                kind.warn_of_absent_words()


def _has_rows(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim > 0
    return hasattr(value, "__len__") and not isinstance(value, str | bytes)


def _header(value: Any) -> list[Any] | None:
    if isinstance(value, Mapping):
        return list(value)
    return None if (frame := frame_of(value)) is None else list(frame.columns)


def _aligned(value: Any, wanted: list[Any] | None) -> Any:
    if (found := _header(value)) == wanted:
        return value
    if found is None or wanted is None or set(found) != set(wanted):
        raise ValueError(
            f"It has {_described(found)}, and the first had {_described(wanted)}. Give every "
            "piece the same columns."
        )
    if isinstance(value, Mapping):
        return {name: value[name] for name in wanted}
    return frame_of(value)[:, [found.index(name) for name in wanted]]


def _described(header: list[Any] | None) -> str:
    return "no named columns" if header is None else f"the columns {header}"


def _map_columns(change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    return jax.tree.map(change, tree, is_leaf=lambda x: is_kinded(x) and type(x.kind) is not Names)


def _like(model: Tree, value: Any, with_labels: Any, name: str) -> Tree:
    by_name = is_kinded(model) and isinstance(model.kind, Names)
    if not (by_name or isinstance(model, dict)):
        return _column_like(model, value, name)
    columns = columns_of(with_labels) or {}
    if by_name:
        columns = {str(label): column for label, column in columns.items()}
        own = {key: _column_like(x, columns[key], name) for key, x in model.values.items()}
        return Kinded(own, model.kind)
    return {k: _like(x, columns[k], columns[k], f"{name}[{k!r}]") for k, x in model.items()}


def _column_like(model: Tree, value: Any, name: str) -> Tree:
    if is_kinded(model) and isinstance(model.kind, Hashed):
        column = read_typed(value, name, keeps_missing=True)
        if is_kinded(column) and isinstance(column.kind, Words):
            return model.kind.recoded(column)
        if is_kinded(column) or not np.isnan(column).all():
            raise TypeError(f"{model.kind.name} held text in the first piece. Give it text here.")
        return column
    if is_kinded(model) and not isinstance(model.kind, Whole):
        return jax.tree.leaves(read_typed(value, name, keeps_missing=True))[0]
    warn_if_digits_are_lost([value], [name])
    try:
        return _numbers_like(model, value, name)
    except TypeError:
        if isinstance(getattr(read_typed(value, name, keeps_missing=True), "kind", None), Words):
            raise TypeError(
                f"{name} has text in a column that held only numbers or missing values in the "
                "first piece. Give it one type in every piece, as with read_csv(..., dtype=)."
            ) from None
        raise


def _numbers_like(model: Tree, value: Any, name: str) -> Tree:
    if not is_kinded(model):
        return read_argument(value, name)[0]
    floats, titles = read_array(value, name)
    present, are_flags = floats[np.isfinite(floats)], model.kind.dtype.kind == "b"
    if (present != (present > 0 if are_flags else np.rint(present))).any():
        raise TypeError(
            f"{name}{''.join(f' (column {x!r})' for x in titles)} held "
            f"{'booleans' if are_flags else 'integers'} in the first piece, and holds other "
            "numbers here. Make it floats in every piece."
        )
    return floats
