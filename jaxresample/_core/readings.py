"""The table of readings: what the user's function can be given, from the fastest down.

`choose_reading` takes the first that runs and agrees with the function on the user's own objects.
A reading that fails is tried again with any label columns. If all fail, the table is gone through
once more in float32. A reading in Python settles what the function means. It is then compiled after
all, if `_numpy` can trace the function on stand-ins for what that reading hands over.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._base.errors import first_line, warn
from jaxresample._core.fallback import TRACING_ERRORS, refuse_python, why_untraceable
from jaxresample._core.reference import Code, Comparison, Outcome, Verdict, attempt
from jaxresample._core.unread import unread_columns
from jaxresample._data.columns import ColumnRecorder, NoSuchColumn
from jaxresample._data.data import Data, RawData
from jaxresample._data.encodings import NeedsPython, encodings_in
from jaxresample._data.floats import has_long_integers
from jaxresample._data.originals import (
    fit_typed_arrays,
    has_booleans,
    has_own_index,
    has_typed_record,
    own_copies,
)
from jaxresample._data.own_frames import read_own_frames
from jaxresample._data.records import is_named_tuple
from jaxresample._data.typed import read_by_name, with_recorders
from jaxresample._engine import is_tracing
from jaxresample._numpy.pandas_columns import with_columns
from jaxresample._numpy.tracing import why_refused
from jaxresample._numpy.values import Refusal

Run = Callable[[Sample], PyTree]


class Container(NamedTuple):
    """One way to hand over the data."""

    description: str
    read: Callable[[RawData, Run], Data]
    sketch: Callable[[RawData], Sample]
    """Unchecked data of that form, to see whether the function would take it."""


class Reading(NamedTuple):
    container: Container
    compiled: bool
    applies: Callable[[RawData], bool] = lambda source: True

    def __str__(self) -> str:
        return f"{self.container.description}, {'compiled' if self.compiled else 'in Python'}"


def _read_floats(source: RawData, run: Run) -> Data:
    return source.floats()


def _read_typed(source: RawData, run: Run) -> Data:
    """Of a frame, read only the columns that the function asks for."""
    return read_by_name(source, _watch(source, run))


def _read_own_objects(source: RawData, run: Run) -> Data:
    return read_own_frames(source, unread_columns(source, run))


FLOATS = Container("float arrays", _read_floats, RawData.sketch_of_floats)
TYPED = Container("arrays of their own types, or named columns", _read_typed, with_recorders)
OWN = Container("your own frames and Series", _read_own_objects, own_copies)


def _floats_would_round(source: RawData) -> bool:
    """Agreement on the sample could then be luck, as for ``np.median(ids % 5)``."""
    return has_long_integers(source.values)


READINGS = (
    Reading(FLOATS, compiled=True),
    Reading(TYPED, compiled=True, applies=lambda source: not source.is_plain),
    Reading(FLOATS, compiled=False, applies=lambda source: not _floats_would_round(source)),
    Reading(TYPED, compiled=False, applies=fit_typed_arrays),
    Reading(FLOATS, compiled=False, applies=_floats_would_round),
    Reading(OWN, compiled=False, applies=lambda source: source.has_native),
    # For code that names its columns, but hands them to a function that refuses a Series.
    Reading(TYPED, compiled=False, applies=lambda source: source.has_native),
)

# scikit-learn takes any array without complaint, but reads categories from a frame's types.
FOR_ESTIMATORS = tuple(sorted(READINGS, key=lambda reading: reading.container is not OWN))


@dataclass
class _Trial:
    reading: Reading
    source: RawData
    data: Data | None = None
    error: Exception | None = None
    """Of the function, or of reading if there are no data."""
    verdict: Verdict = Verdict()  # noqa: RUF009
    doubts: tuple[str, ...] = ()

    @property
    def objection(self) -> str:
        if self.error is None:
            return self.verdict.objection or ""
        traced = self.reading.compiled and self.data is not None
        return why_untraceable(self.error) if traced else first_line(self.error)


def choose_reading(
    sources: Iterable[RawData], code: Code, table: Sequence[Reading] = READINGS
) -> Data:
    """Read the data in the fastest form that gives the function's own value.

    ``sources`` differ in the rows to try it on. Later ones serve if it fails on the first.
    """
    if code.trace is None:
        refuse_python(code.name)
    failures = []
    for source in sources:
        trials: list[_Trial] = []
        for trial in _trials(source, code, table):
            if not trial.objection:
                return _through_stand_ins(_accepted(trial, trials), trial, code)
            trials.append(trial)
        if ran := next((trial for trial in trials if trial.error is None), None):
            warn(f"{code.name} cannot be resampled as it is written: {ran.objection}.")
            return _accepted(ran, trials[: trials.index(ran)])
        failures.append(trials)
        if all(trial.data is None for trial in trials):
            break
    raise _telling_error(failures[0], code)


def _trials(source: RawData, code: Code, table: Sequence[Reading]) -> Iterator[_Trial]:
    # An array would answer `d[2024]` with a row, and `d.real` with all its columns.
    typed = has_typed_record(source) or _asks_by_name(source, code.trace or code.call)
    usable = [
        reading
        for reading in table
        if (code.trace if reading.compiled else not is_tracing())
        and not (typed and reading.container is FLOATS)
    ]
    if has_booleans(source):  # They add otherwise than floats do, which the sample may not show.
        usable.sort(key=lambda reading: not (reading.compiled and reading.container is TYPED))
    references: dict[Hashable, Outcome] = {}
    for variant in source.variants():
        for reading in (each for each in usable if each.applies(source)):
            trial = _try(reading, variant, code, references)
            if trial.error and variant.labels and reading.container is not FLOATS:
                # Label columns are handed over only if the function fails without them.
                with_labels = _try(reading, variant.with_labels(), code, references)
                trial = trial if with_labels.error else with_labels
            yield trial


def _try(
    reading: Reading, source: RawData, code: Code, references: dict[Hashable, Outcome]
) -> _Trial:
    trial = _Trial(reading, source)
    run = _runner(reading, code)

    def read_and_run() -> PyTree:
        trial.data = reading.container.read(source, run)
        return run(source.tried(trial.data))

    outcome: Outcome = attempt(read_and_run)
    trial.error, trial.doubts = outcome.error, outcome.doubts
    if trial.data is None or trial.error:
        return trial
    typed = reading.container is TYPED
    comparison = Comparison(
        code, source, trial.data, outcome.value, reading.compiled, typed, references
    )
    if reading.container is OWN:
        trial.verdict = comparison.of_own_objects()
    elif reading.compiled or not source.is_plain:  # Float arrays in Python are the reference.
        trial.verdict = comparison.of_arrays()
    return trial


def _runner(reading: Reading, code: Code) -> Run:
    return code.trace if reading.compiled and code.trace else code.call


def _watch(source: RawData, run: Run) -> Sample:
    """Run the function, once in a call, on frames that record which columns it asks for."""
    if run not in source.watches:
        watched = source.watches[run] = with_recorders(source)
        if source.has_frame:
            error = attempt(lambda: run(source.at_trial_rows(watched))).error
            if isinstance(error, NoSuchColumn):
                source.watches[run] = error
    if isinstance(found := source.watches[run], NoSuchColumn):
        raise found
    return found


def _asks_by_name(source: RawData, run: Run) -> bool:
    watched = attempt(lambda: _watch(source, run)).value if source.has_frame else ()
    return any(isinstance(kind, ColumnRecorder) and kind.named for kind in encodings_in(watched))


def _accepted(trial: _Trial, earlier: Sequence[_Trial]) -> Data:
    assert trial.data is not None
    for doubt in (*trial.doubts, *trial.verdict.doubts):
        warn(doubt)
    why_in_python = None
    if not trial.reading.compiled and earlier and earlier[0].reading.compiled:
        traced = [each for each in earlier if each.reading.compiled and each.data is not None]
        last = traced[-1] if traced else earlier[0]
        why_in_python = last.objection
        for doubt in last.doubts:  # Only a trace notices a word that never occurs in the data.
            warn(doubt)
    return replace(
        trial.data,
        receives=str(trial.reading),
        doubts=trial.verdict.doubts,
        passed_over=tuple(f"{each.reading}: {each.objection}" for each in earlier),
        why_in_python=why_in_python,
    )


def _through_stand_ins(data: Data, trial: _Trial, code: Code) -> Data:
    """Compile a reading in Python, if all that the function does with the data is listed."""
    # Without float64, JAX has none of the types that NumPy computes in.
    if trial.reading.compiled or code.trace_numpy is None or data.dtype != np.float64:
        return data
    trace, handed = code.trace_numpy, f"stand-ins for {trial.reading.container.description}"
    in_python = {name: getattr(data, name) for name in ("receives", "why_in_python", "to_host")}

    def traced_if_it_agrees() -> Data:
        arguments, restored = with_columns(data.arguments)
        traced = replace(
            data,
            arguments=arguments,
            receives=f"{handed}, compiled",
            why_in_python=None,
            to_host=lambda own: replace(own, arguments=restored(own.arguments), **in_python),
        )
        result = trace(trial.source.tried(traced))
        comparison = Comparison(code, trial.source, traced, result, True, False, {})
        if objection := comparison.of_stand_ins().objection:
            raise Refusal(objection)
        return traced

    outcome = attempt(traced_if_it_agrees)
    if outcome.error is None:
        for doubt in outcome.doubts:
            warn(doubt)
        return outcome.value
    why = why_refused(outcome.error, why_untraceable)
    passed_over = (*data.passed_over, f"{handed}, compiled: {why}")
    return replace(data, passed_over=passed_over, why_in_python=why)


def _telling_error(trials: Sequence[_Trial], code: Code) -> BaseException:
    """Pick the error that says most, when no reading runs."""
    failed = [(x, x.error) for x in trials if x.error and not x.source.in_float32]
    for _, error in failed:
        if isinstance(error, NoSuchColumn):
            return error.with_traceback(None)
    for trial, error in failed:
        if trial.data is None and _would_run(trial, code):
            return error  # The function is sound, and the data are at fault.
    # Otherwise it is the function's own error, on the nearest thing to the user's objects.
    _, own = max(failed, key=lambda pair: _nearness(pair[0]))
    traced = [error for x, error in failed if x.reading.compiled and x.data is not None]
    if traced and _is_written_for_jax(own, traced[-1]):
        if str(traced[-1]) != str(own):
            traced[-1].add_note(f"jaxresample: in plain Python it raised {first_line(own)}")
        return traced[-1]
    if has_own_index(trials[0].source):
        own.add_note(
            "jaxresample: the statistic gets a fresh index. If it needs yours, make that a column "
            "with reset_index(), and read the column."
        )
    if any(map(is_named_tuple, trials[0].source.values)):
        own.add_note(
            "jaxresample: a NamedTuple of numbers or lists is read as one array. To have its "
            "fields as columns, make each a NumPy array."
        )
    return own


def _would_run(trial: _Trial, code: Code) -> bool:
    run, sketch = _runner(trial.reading, code), trial.reading.container.sketch
    return attempt(lambda: run(sketch(trial.source))).error is None


def _nearness(trial: _Trial) -> tuple[bool, ...]:
    container, was_called = trial.reading.container, trial.data is not None
    in_python = was_called and not trial.reading.compiled
    return container is OWN, was_called, in_python, in_python and container is TYPED


def _is_written_for_jax(in_python: Exception, traced: Exception) -> bool:
    """Whether Python failed for want of JAX arrays, and the trace for some better reason."""
    not_for_jax = (*TRACING_ERRORS, NeedsPython, AttributeError, IndexError)
    wants_arrays = isinstance(in_python, TypeError | AttributeError)
    return wants_arrays and not isinstance(traced, not_for_jax)
