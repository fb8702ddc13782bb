"""The data arguments of a call, and the several ways to read them."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Sample, Tree
from jaxresample._inputs.ambiguous import Probed, ambiguous_labels
from jaxresample._inputs.data import Data, checked_data, read_argument, read_data, require_rows
from jaxresample._inputs.frames import frame_of, series_of, title_of
from jaxresample._inputs.kinds import Kinded
from jaxresample._inputs.label_columns import without_columns
from jaxresample._inputs.named import Names, Watched
from jaxresample._inputs.native import incomplete_columns, read_native
from jaxresample._inputs.text import in_one_vocabulary
from jaxresample._inputs.typed import as_floats, is_plain, of_one_kind, read_typed


@dataclass(frozen=True, eq=False)
class Source:
    values: Sequence[Any]
    names: Sequence[str]
    paired: bool
    nan_policy: str
    least_rows: int = 2
    labels: tuple[str, ...] = ()
    """Columns that are not data, unless they are asked for by name."""
    pools: bool = False
    """Whether the arguments exchange rows."""
    alters: bool = False
    """Whether resamples hold new values, which can only be floats."""

    @property
    def is_plain(self) -> bool:
        return not self.labels and all(map(is_plain, self.values))

    @functools.cached_property
    def frames(self) -> list[Any]:
        """For each argument, its narwhals frame or None."""
        return list(map(frame_of, self.values))

    @functools.cached_property
    def unlabelled(self) -> list[Any]:
        return [without_columns(value, self.labels) for value in self.values]

    @property
    def has_native(self) -> bool:
        return any(_native(value) is not None for value in self.values)

    def with_labels(self) -> "Source":
        return replace(self, labels=())

    def floats(self) -> Data:
        """Float arrays, and a frame as one 2-D array."""
        return read_data(self.unlabelled, self.paired, self.nan_policy, self.names, self.least_rows)

    def sketch_of_floats(self) -> Sample:
        """Their shapes, without the cost of converting a frame."""

        def sketch(value: Any, name: str) -> Tree:
            if (frame := frame_of(value)) is not None:
                return jax.ShapeDtypeStruct(frame.shape, np.float64)
            return read_argument(value, name)[0]

        return tuple(map(sketch, self.unlabelled, self.names))

    def probed(self) -> Sample | None:
        """For a trial, if any frame has a name that an array would answer to."""
        labels = list(map(ambiguous_labels, self.frames))
        if not any(labels):
            return None
        return tuple(
            Kinded(np.zeros(len(frame)), Probed(own)) if own else argument
            for frame, own, argument in zip(self.frames, labels, self.watched(), strict=True)
        )

    def watched(self) -> Sample:
        """For a trial, which records the columns that are asked of each frame."""
        arguments = []
        for value, frame, name in zip(self.unlabelled, self.frames, self.names, strict=True):
            if frame is None:
                arguments.append(self._typed(value, name))
                continue
            names = self._names(frame)
            read = functools.partial(self._column, frame, name)
            kind = Watched(names.listed, names.native, tuple(map(str, frame.columns)), read=read)
            arguments.append(Kinded(np.arange(len(frame), dtype=np.float64), kind))
        return tuple(in_one_vocabulary(arguments))

    def by_name(self, watched: Sample) -> Data:
        """With every kind kept, and of a frame only the columns that were asked for."""
        asked = [
            None if frame is None else node.kind.asked
            for node, frame in zip(watched, self.frames, strict=True)
        ]
        shared = {name for each in asked for name in each or ()} if self.pools else set()
        arguments = []
        for node, own, frame, name in zip(watched, asked, self.frames, self.names, strict=True):
            if own is None:
                arguments.append(node)
                continue
            kind = self._names(frame)
            wanted = [x for x in node.kind.every if x in own or x in shared] or kind.listed
            columns = {
                x: self._column(frame, name, x) if own.get(x) is None else own[x] for x in wanted
            }
            arguments.append(Kinded(columns, kind))
        if self.pools and all(frame is not None for frame in self.frames):
            listed = (x for x in arguments[0].kind.listed if x in shared or not shared)
            same = all(set(x.kind.listed) == set(arguments[0].kind.listed) for x in arguments)
            kind = arguments[0].kind if same else replace(arguments[0].kind, listed=tuple(listed))
            arguments = [Kinded(node.values, kind) for node in arguments]
        return self._checked(arguments)

    def native(self, unread: Collection[str] = ()) -> Data:
        """For the host: frames and Series of the user's library."""
        parts = list(map(_native, self.unlabelled))
        alike = all(type(part) is type(parts[0]) and part is not None for part in parts)
        if self.pools and alike:
            return self._checked(read_native(parts, self.names, unread, self.alters))
        return self._checked(
            [
                self._typed(value, name)
                if part is None or self.pools
                else read_native([part], [name], unread, self.alters)[0]
                for value, part, name in zip(self.unlabelled, parts, self.names, strict=True)
            ]
        )

    def incomplete(self) -> list[dict[str, np.ndarray]]:
        """For each argument, the columns that ``nan_policy`` would act on, with their rows."""
        return [
            {} if frame is None or self.nan_policy == "propagate" else incomplete_columns(frame)
            for frame in map(frame_of, self.unlabelled)
        ]

    def _names(self, frame: Any) -> Names:
        every = tuple(map(str, frame.columns))
        listed = tuple(name for name in every if name not in self.labels)
        return Names(listed or every, type(frame.to_native()))

    def _column(self, frame: Any, argument: str, name: str) -> Tree:
        label = next(label for label in frame.columns if str(label) == name)
        return self._typed(frame.get_column(label), argument)

    def _typed(self, value: Any, name: str) -> Tree:
        tree = read_typed(value, name, self.nan_policy == "propagate")
        for leaf in jax.tree.leaves(tree):
            require_rows(value, leaf, name)
        return as_floats(tree) if self.alters else tree

    def _checked(self, arguments: Sequence[Tree]) -> Data:
        arguments = in_one_vocabulary(list(arguments))
        arguments = of_one_kind(arguments) if self.pools else arguments
        named = list(zip(arguments, map(_titles, self.unlabelled, arguments), strict=True))
        return checked_data(named, self.paired, self.nan_policy, self.names, self.least_rows)


def _native(value: Any) -> Any:
    frame = frame_of(value)
    return series_of(value) if frame is None else frame


def _titles(value: Any, argument: Tree) -> tuple[str, ...]:
    if isinstance(argument, Kinded) and isinstance(argument.kind, Names):
        return tuple(argument.kind.numbers(argument.values))
    if isinstance(value, Mapping):
        return tuple(map(str, value))
    if (frame := frame_of(value)) is not None:
        return tuple(map(str, frame.columns))
    return (title,) if (title := title_of(value)) else ()
