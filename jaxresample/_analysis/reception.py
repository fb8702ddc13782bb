"""Finds, by trial, the shape in which the user's code can take its data.

Floats come first, since released programs rely on them. Then come columns by name with their own
kinds, and last the user's own frames on the host.
"""

import functools
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxresample._analysis.fallback import is_about_types, is_of_the_machine
from jaxresample._analysis.unread import unread_columns
from jaxresample._arrays import Sample, Tree, row_count, take
from jaxresample._engine import is_tracing
from jaxresample._errors import collected_doubts, muted, warn, withheld_warnings
from jaxresample._inputs.ambiguous import Touched
from jaxresample._inputs.arguments import engine_for
from jaxresample._inputs.data import Data
from jaxresample._inputs.kinds import kinds_in
from jaxresample._inputs.named import NoSuchColumn, Watched
from jaxresample._inputs.source import Source

Code = Callable[[Sample], Tree]


@dataclass
class _Trial:
    data: Data | None = None
    error: Exception | None = None
    """Of the code, or of reading if there are no data."""
    doubts: tuple[str, ...] = ()
    by_name: bool = False

    def accepted(self, untraceable: Exception | None = None) -> Data:
        if self.data is None:
            assert self.error
            raise self.error
        for doubt in self.doubts:
            warn(doubt)
        return replace(self.data, untraceable=untraceable)


def receive(source: Source, traced: Code | None, on_host: Code) -> Data:
    """If nothing works, give the data whose error will tell the user most."""
    if source.is_plain:
        return source.floats()
    misread = _misreads_an_array(source, traced or on_host)
    floats = functools.cache(lambda: _Trial(error=misread) if misread else _tried(source.floats))
    named = _Trial(error=TypeError("It runs on the host."))
    if traced is not None:
        trace = functools.partial(_trace, traced)
        # Floats that cannot be read for their values, and not their types, are the user's to mend.
        if not _error_of(lambda: trace(source.sketch_of_floats())) and not isinstance(
            floats().error, TypeError
        ):
            return floats().accepted()
        named = _by_name(source, trace)
        if is_tracing():
            wanted = not named.error or named.by_name or floats().data is None
            return (named if wanted else floats()).accepted()
        if named.by_name and (not named.error or named.data is None):
            return named.accepted()
    complaint = None
    if not named.by_name and (data := floats().data):
        complaint = _error_of(lambda: on_host(data.arguments))
        if complaint is None:
            return floats().accepted()
    if not named.error:
        return named.accepted()

    failures = []
    for trial in _on_the_host(source, on_host):
        trial.doubts += named.doubts
        if not trial.error:
            return trial.accepted(named.error if traced else None)
        failures.append(trial)
    if isinstance(named.error, NoSuchColumn):
        raise named.error from None
    if complaint and not (source.has_native and isinstance(complaint, AttributeError | IndexError)):
        return floats().accepted()
    # Code written for JAX cannot take a frame at all, so its error with arrays says more.
    needs_a_frame = type(failures[-1].error) is AttributeError
    arrays_say_more = _raised_by_jax(failures[0].error) or (
        named.by_name and not failures[0].data and not needs_a_frame
    )
    telling = failures[-1] if arrays_say_more else failures[0]
    return telling.accepted(named.error if traced else None)


def _misreads_an_array(source: Source, code: Code) -> TypeError | None:
    """An array would give a row for ``d[2024]``, and all its columns for ``d.real``."""
    error = _error_of(lambda: (arguments := source.probed()) and code(arguments))
    if not isinstance(error, Touched):
        return None
    if error.args == ("T",):
        warn("`.T` is read as the frame's transpose. For its column of that name, write ['T'].")
        return None
    return TypeError(f"The column {error.args[0]!r} cannot be read from an array.")


def _on_the_host(source: Source, code: Code) -> Iterator[_Trial]:
    if source.has_native:
        for each in [source, source.with_labels()] if source.labels else [source]:
            yield _tried(lambda each=each: each.native(unread_columns(each, code)), code)  # type: ignore[misc]
    yield _by_name(source, code)


def _by_name(source: Source, code: Code) -> _Trial:
    """A dict holds its label columns only if the code fails without them."""
    watched: list[Tree] = []
    errors: list[Exception | None] = []

    def read(source: Source) -> Data:
        watched[:] = source.watched()
        if any(frame is not None for frame in source.frames):
            errors.append(_error_of(lambda: code(tuple(watched))))
        return source.by_name(tuple(watched))

    trial = _tried(lambda: read(source), code)
    if type(trial.error) is KeyError and trial.error.args[:1] in [(x,) for x in source.labels]:
        trial = _tried(lambda: read(source.with_labels()), code)
    trial.by_name = any(isinstance(kind, Watched) and kind.asked for kind in kinds_in(watched))
    if errors and errors[-1] and (trial.data is not None or not trial.by_name):
        trial.error = trial.error and errors[-1]
    return trial


def _tried(read: Callable[[], Data], code: Code | None = None) -> _Trial:
    trial = _Trial()
    with muted(), withheld_warnings(), collected_doubts() as doubts:
        try:
            trial.data = read()
            if code:
                code(trial.data.arguments)
        except Exception as error:
            if isinstance(error, MemoryError) or (trial.data and is_of_the_machine(error)):
                raise
            trial.error = error
    trial.doubts = tuple(doubts)
    return trial


def _error_of(action: Callable[[], Any]) -> Exception | None:
    return _tried(action).error


def _trace(code: Code, arguments: Sample) -> None:
    """In float32 too, as `Problem.create` would."""

    def in_type(dtype: Any) -> None:
        engine = engine_for(dtype)
        with engine.precision():
            dtype = jax.dtypes.canonicalize_dtype(dtype)
            jax.eval_shape(
                lambda data: code(data),  # A new function, or JAX would recall its last trace.
                jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), arguments),
            )

    try:
        in_type(np.float64)
    except Exception as error:
        if not is_about_types(error) or _error_of(lambda: in_type(np.float32)):
            raise


def _raised_by_jax(error: Exception | None) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(getattr(error, "__traceback__", None))]
    return bool(frames) and frames[-1].f_globals.get("__name__", "").startswith("jax.")


def thinned(arguments: Sample, most: int) -> Sample:
    """Evenly spaced rows, for a trial of code that will only ever see small groups."""
    steps = [-(-row_count(each) // most) for each in arguments]
    return tuple(
        take(each, np.arange(0, row_count(each), step))
        for each, step in zip(arguments, steps, strict=True)
    )
