"""Holds a reading against the reference: the function's value on the user's own objects."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from numpy.typing import ArrayLike

from jaxresample._base.arrays import Array, PyTree, Sample, float_type, is_traced, row_count, take
from jaxresample._base.errors import collected_doubts, muted, withheld_warnings
from jaxresample._core.fallback import is_of_the_machine
from jaxresample._data.data import ChosenRows, Data, RawData
from jaxresample._data.encodings import encodings_in, integers_as_floats, is_integer
from jaxresample._data.options import engine_for
from jaxresample._data.originals import (
    are_jax_arrays,
    array_copies,
    epsilon_of,
    has_own_index,
    own_copies,
)
from jaxresample._engine.program import Program
from jaxresample._jaxpr.fingerprint import fingerprint
from jaxresample._jaxpr.graph import Graph, Trace, trace
from jaxresample._jaxpr.versions import separate_conversions

# XLA fuses a table of all pairs of rows, which NumPy would have to store.
_MOST_WORK, _MOST_WORK_FOR_EACH_CELL = 2**25, 256
# Large data are tried on a few rows first, since to copy and compare them all would show.
_FEW_CELLS, _FEWEST_ROWS, _MOST_ROWS, _TIMES_AS_MANY = 2**16, 2**8, 2**11, 8
_NUDGES, _TRIPWIRES = 3, 2
# As powers of the rounding unit. The first is relative: it lets a long sum round another way, but
# tells n from n - 1 in a billion rows. The second is for whole numbers that cancel to about zero.
_AGREEMENT, _NOISE = 0.6, 0.75


class Code(NamedTuple):
    """The user's function, and the two ways to run it."""

    name: str
    trace: Callable[[Sample], Trace] | None
    """None if it is to run in Python."""
    call: Callable[[Sample], PyTree]
    """In Python, on a copy of the data."""
    trace_numpy: Callable[..., Trace] | None = None
    """On stand-ins for NumPy's and pandas' objects, if it is a plain function. A call keeps its
    traces, unless one is asked for ``afresh``."""


class Outcome(NamedTuple):
    value: Any = None
    error: Exception | None = None
    doubts: tuple[str, ...] = ()
    used_jax: bool = True


class Verdict(NamedTuple):
    objection: str | None = None
    """Why the reading must be passed over, if it must."""
    doubts: tuple[str, ...] = ()


def attempt(action: Callable[[], Any]) -> Outcome:
    """Run it in silence, and return what it gave, raised and doubted."""
    with muted(), withheld_warnings(), collected_doubts() as doubts:
        try:
            return Outcome(action(), None, tuple(doubts))
        except Exception as error:
            if is_of_the_machine(error):
                raise
            return Outcome(None, error, tuple(doubts))


@dataclass(frozen=True)
class Comparison:
    """A reading that has run, and the checks that it must pass."""

    code: Code
    source: RawData
    data: Data
    result: PyTree
    """Its trace if it is compiled, and otherwise its value."""
    compiled: bool
    typed: bool
    """Whether its arrays have their own types, and are not floats."""
    references: dict[Hashable, Outcome]
    """Shared by all readings, so that the reference is computed once."""

    def of_arrays(self) -> Verdict:
        """Judge a reading that hands over arrays or named columns."""
        if are_jax_arrays(self.source) or self._agrees_on_few_rows() or not self._is_affordable():
            return Verdict()
        verdict = self._against_the_reference()
        if verdict.objection is None and (self.compiled or self._may_swallow_an_error()):
            objection = self._objection_on_a_resample() or self._objection_to_a_constant()
            verdict = verdict._replace(objection=objection)
        return verdict

    def of_own_objects(self) -> Verdict:
        """Judge the user's own objects, which differ from the reference only in their index."""
        if not has_own_index(self.source):
            return Verdict()
        indexed = own_copies(self.source, self._rows, self.data.dtype, keeps_index=True)
        if (own := self._call(indexed).value) is None:
            return Verdict()
        wrong = _apart(self._value, own, epsilon_of(self.source))
        return self._doubt(_INDEX_MATTERS, own, wrong)

    def of_stand_ins(self) -> Verdict:
        """Judge a trace of NumPy code by the real function, on the sample and a few resamples."""
        assert self.code.trace_numpy is not None
        # Values would miss a draw that seldom changes them, and a trace would freeze it.
        if not _same_trace(self.result, self.code.trace_numpy(self._arguments, afresh=True)):
            return Verdict("it does not compute the same each time, so it may draw at random")
        real = self.source.tried(self.data.for_host())
        for rows in (None, *itertools.islice(_draws(real), _TRIPWIRES)):
            traced, given = (
                each if rows is None else tuple(map(take, each, rows))
                for each in (self._arguments, real)
            )
            if np.isnan(value := self._evaluate(traced)).any():
                if rows is None:
                    return Verdict("it meets a NaN, an empty selection or a near tie in the sample")
                continue
            if (other := self._call(given).value) is None:
                return Verdict("it raises an error on a resample, which its trace does not")
            if (wrong := self._differences(value, other, traced)).any():
                where = "on your own data" if rows is None else "in Python, on a resample"
                return Verdict(
                    f"it would give {_text(value, wrong)}, but gives {_text(other, wrong)} "
                    f"{where}; it may draw at random, or ask for its argument's type"
                )
        return Verdict()

    def _agrees_on_few_rows(self) -> bool:
        rows = max(map(row_count, self._arguments))
        few = min(max(_FEW_CELLS * rows // max(self._cells, 1), _FEWEST_ROWS), _MOST_ROWS)
        if rows <= _TIMES_AS_MANY * few or is_traced(self._arguments):
            return False
        given = zip(self._rows, self._arguments, strict=True)
        places = [np.arange(row_count(argument)) if x is None else x for x, argument in given]
        source = replace(self.source, trial_rows=tuple(x[:: -(-len(x) // few)] for x in places))

        def judge() -> Verdict:
            run = self.code.trace if self.compiled and self.code.trace else self.code.call
            result = run(source.tried(self.data))
            return replace(self, source=source, result=result, references={}).of_arrays()

        return attempt(judge).value == Verdict()

    def _against_the_reference(self) -> Verdict:
        if (own := self._reference.value) is None:
            return Verdict()
        if (
            self.compiled
            and self._may_have_lost_digits()
            and "rem" in self.result[0].primitive_names()
        ):
            return Verdict("it takes remainders of numbers whose last digits a float would lose")
        wrong = self._differences(self._value, own, self._arguments)
        if not wrong.any():
            return self._against_floats()
        if self._is_random():
            return Verdict(None, (_NOISE_IS_FROZEN.format(self.code.name),) * self.compiled)
        if self._works_on_arrays(wrong):
            return self._doubt(_ARRAYS_DIFFER, own, wrong)
        return Verdict(_objection(self._value, own, wrong, "on your own data"))

    @functools.cached_property
    def _reference(self) -> Outcome:
        """The value on the user's own objects, or failing that on the nearest NumPy arrays.

        It has none if the function takes none of them, or is JAX code with nothing to compare.
        """
        source, data = self.source, self.data
        key = self.compiled, source.labels, data.dtype, *map(np.ndarray.tobytes, data.kept)
        if key not in self.references:
            are_own = source.is_plain and not source.in_float32  # Spares large data a copy.
            own_objects = self._arguments if are_own else own_copies(source, self._rows, data.dtype)
            self.references[key] = self._call_cheaply(own_objects)
        own = self.references[key]
        if own.error and source.has_native:
            own = self._call_cheaply(self._arrays())
        if isinstance(own.error, IndexError) and self.compiled:
            # JAX would clamp a position that is out of range. A real call raises the user's error.
            self.code.call(self._arrays())
        if own.error and self.compiled and not source.is_plain:
            own = self._call_cheaply(integers_as_floats(self._arguments))
        return own

    def _works_on_arrays(self, wrong: np.ndarray) -> bool:
        """Whether it differs from a frame or Series only by having NumPy's meaning."""
        arrays = self._call_cheaply(self._arrays()).value if self.source.has_native else None
        return (
            arrays is not None
            and not self._differences(self._value, arrays, self._arguments).any()
            and self._follows_the_data(self._value, wrong, self._arguments)
        )

    def _against_floats(self) -> Verdict:
        """Integers overflow, and booleans add as 'or'. That is seldom what was meant."""
        if not (self.typed and any(map(is_integer, encodings_in(self._arguments)))):
            return Verdict()
        floats = self._call_cheaply(integers_as_floats(self._arguments)).value
        if floats is None or floats.shape != self._value.shape:
            return Verdict()
        value = self._value.astype(self._reference.value.dtype)
        wrong = self._differences(value, floats, self._arguments)
        return self._doubt(_INTEGERS_DIFFER, floats, wrong)

    def _objection_on_a_resample(self) -> str | None:
        """Compare once more, since sorted or centred data can hide work that is done in place."""
        suspect = (
            not self.compiled or _may_have_lost_work(self.result[0]) or self._may_have_lost_digits()
        )
        if not suspect and self._reference.value is None:
            return None
        draws = next(_draws(self._arguments))
        drawn = tuple(map(take, self._arguments, draws))
        rows = tuple(at if x is None else x[at] for x, at in zip(self._rows, draws, strict=True))
        arrays = drawn if self.typed or self.source.is_plain else array_copies(self.source, rows)
        # For a suspect it is worth the time to copy the frames, and to let JAX compile.
        call = self._call_cheaply if not suspect and self._reference.used_jax else self._call
        own_objects = [own_copies(self.source, rows, self.data.dtype)] if suspect else []
        value, objection = self._evaluate(drawn), None
        for arguments in (*own_objects, arrays):
            if (other := call(arguments).value) is None:
                continue
            if not (wrong := self._differences(value, other, drawn)).any() or self._is_random():
                return None
            objection = _objection(value, other, wrong, "in Python, on a resample")
            if not self._follows_the_data(value, wrong, drawn):
                break
        return objection

    def _objection_to_a_constant(self) -> str | None:
        """A constant can be right on the sample by chance, and wrong on a resample."""
        source = self.source
        if not source.has_native or (self.compiled and not _may_have_lost_work(self.result[0])):
            return None
        random = np.random.default_rng(0)

        def move(leaf: np.ndarray) -> np.ndarray:
            return (leaf + (1 + np.abs(leaf)) * random.normal(size=leaf.shape)).astype(leaf.dtype)

        moved = attempt(lambda: self._evaluate(jax.tree.map(move, self._arguments))).value
        if moved is None or not np.array_equal(moved, self._value, equal_nan=True):
            return None
        if self._call(own_copies(source, self._rows, self.data.dtype)).error:
            return None
        return "it gives the same whatever the values, so it may catch an error"

    def _may_swallow_an_error(self) -> bool:
        """Whether Python returns a constant on arrays, which may be right on the sample alone."""
        if not self.source.has_native or self._reference.value is None:
            return False
        every = np.ones(self._value.shape, bool)
        return not self._follows_the_data(self._value, every, self._arguments)

    def _may_have_lost_digits(self) -> bool:
        if self.typed or self.source.is_plain:
            return False
        return any((np.abs(leaf) > 2**53).any() for leaf in jax.tree.leaves(self._arguments))

    def _doubt(self, message: str, other: np.ndarray, wrong: np.ndarray) -> Verdict:
        if not wrong.any() or self._is_random():
            return Verdict()
        numbers = _text(self._value, wrong), _text(other, wrong)
        return Verdict(None, (message.format(self.code.name, *numbers),))

    def _is_random(self) -> bool:
        for arguments in (own_copies(self.source, self._rows, self.data.dtype), self._arguments):
            first, second = self._call(arguments).value, self._call(arguments).value
            if first is not None and second is not None:
                return bool(_apart(first, second, epsilon_of(self.source)).any())
        return False

    def _follows_the_data(self, value: np.ndarray, wrong: np.ndarray, arguments: Sample) -> bool:
        """False for a function that swallows an error on arrays, and returns a constant."""
        constant = wrong
        for draws in _draws(arguments):
            drawn = tuple(map(take, arguments, draws))
            other = attempt(functools.partial(self._evaluate, drawn)).value
            if other is None or other.shape != value.shape:
                return True
            constant = constant & ((other == value) | (np.isnan(other) & np.isnan(value)))
            if not constant.any():
                return True
        return False

    @np.errstate(all="ignore")
    def _differences(self, value: np.ndarray, other: np.ndarray, arguments: Sample) -> np.ndarray:
        """Mark where ``value`` differs by more than a nudge to the data's last digits moves it."""
        epsilon = max(epsilon_of(self.source), float(np.finfo(value.dtype).eps))
        if not (wrong := _apart(value, other, epsilon)).any() or value.shape != other.shape:
            return wrong
        random = np.random.default_rng(0)

        def nudge(leaf: np.ndarray) -> np.ndarray:
            nudged = leaf * (1 + 4 * epsilon * random.choice([-1, 1], leaf.shape))
            return np.where(leaf == np.rint(leaf), leaf, nudged).astype(leaf.dtype)

        scale = max(np.nan_to_num(np.abs(leaf)).max() for leaf in jax.tree.leaves(arguments))
        slack = np.full(value.shape, epsilon**_NOISE * min(1, scale))
        for _ in range(_NUDGES):
            moved = attempt(lambda: self._evaluate(jax.tree.map(nudge, arguments)) - value).value
            if moved is not None:
                slack = np.fmax(slack, 16 * np.nan_to_num(np.abs(moved), posinf=0))
        return _apart(value, other, epsilon, slack)

    def _is_affordable(self) -> bool:
        if not self.compiled:
            return True
        most = max(_MOST_WORK, _MOST_WORK_FOR_EACH_CELL * self._cells)
        return not is_traced(self._arguments, self.result[1]) and self._program.work <= most

    @functools.cached_property
    def _arguments(self) -> Sample:
        return self.source.tried(self.data)

    @functools.cached_property
    def _cells(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self._arguments))

    @functools.cached_property
    def _program(self) -> Program:
        return _program(self.result[0])

    @functools.cached_property
    def _rows(self) -> ChosenRows:
        return self.source.rows_of(self.data)

    @functools.cached_property
    def _value(self) -> np.ndarray:
        return self._evaluate(self._arguments) if self.compiled else _flat(self.result)

    def _arrays(self) -> Sample:
        return self._arguments if self.typed else array_copies(self.source, self._rows)

    def _evaluate(self, arguments: Sample) -> np.ndarray:
        """Run the reading. NumPy runs a trace if it can, and so rounds as the reference does."""
        if not self.compiled:
            return _flat(self.code.call(arguments))
        with engine_for(float_type(arguments)).precision(), jax.core.eval_context():
            run = self._program.in_numpy or self._program.call
            inputs = [*self.result[1], *jax.tree.leaves(arguments)]
            return _flat(run(inputs), self.result[0].holds_float32)

    def _call(self, arguments: Sample) -> Outcome:
        return attempt(lambda: _flat(self.code.call(arguments)))

    def _call_cheaply(self, arguments: Sample) -> Outcome:
        """Call it inside a trace, since JAX would compile each of its steps at each new size.

        NumPy then runs what JAX traced. There is no value if it cannot, or if that is the reading's
        own trace, which needs no comparison.
        """
        if not self.compiled:
            return self._call(arguments)
        leaves: list[Array] = []
        errors: list[Exception] = []

        def call() -> list[Array]:
            try:
                leaves[:] = jax.tree.leaves(self.code.call(arguments))
            except Exception as error:  # JAX would take 10 ms to tidy a traceback that none sees.
                errors.append(error)
            return list(filter(is_traced, leaves))

        def value() -> np.ndarray | None:
            # Not widened, so that the graph shows whether JAX rounded to float32.
            with engine_for(float_type(arguments)).precision(), separate_conversions():
                graph, constants, _ = trace(call)
            if errors:
                raise errors.pop()
            if not is_traced(leaves):
                return _flat(leaves)
            if is_traced(constants) or self._is_own_trace(program := _program(graph), constants):
                return None
            if (run := program.in_numpy) is None:
                return None
            computed = iter(run(list(map(np.asarray, constants))))
            found = [next(computed) if is_traced(leaf) else leaf for leaf in leaves]
            return _flat(found, graph.holds_float32)

        return attempt(value)._replace(used_jax=is_traced(leaves))

    def _is_own_trace(self, program: Program, constants: Sequence[Array]) -> bool:
        inputs = [*self.result[1], *jax.tree.leaves(self._arguments)]
        return program.key == self._program.key and all(map(np.array_equal, constants, inputs))


_ARRAYS_DIFFER = (
    "{} gives {} on arrays, but {} on your own frame or Series. It works on arrays, so it gets "
    "arrays: std() and var() divide by n, mean() pools all cells, NaN is not skipped, and d.T is "
    "no column. State ddof= and axis=, write d['name'], or convert to floats, to make them agree."
)
_INTEGERS_DIFFER = (
    "{} gives {} on your integers or booleans, but {} on the same as floats. Integers overflow, "
    "and booleans add as 'or'. If that is not meant, convert them first, with astype(float)."
)
_NOISE_IS_FROZEN = (
    "{} gives another value each time, but its random numbers are drawn once, as it is compiled. "
    "Wrap it in jrs.on_host to draw new ones for each resample."
)
_INDEX_MATTERS = (
    "{} gives {} with a fresh index, but {} with yours. Every resample has a fresh one, and rows "
    "match by position. Make the index a column with reset_index(), and read that column."
)


def _same_trace(first: Trace, second: Trace) -> bool:
    steps = [fingerprint(graph, with_derivatives=False) for graph, _, _ in (first, second)]
    captured = zip(first[1], second[1], strict=False)
    return steps[0] == steps[1] and all(np.array_equal(*x, equal_nan=True) for x in captured)


def _program(graph: Graph) -> Program:
    return Program(graph, engine_for(np.float64).placement)


def _flat(value: PyTree, rounded_to_float32: bool = False) -> np.ndarray:
    """Lay a value's numbers end to end, in the coarsest of their float types."""
    leaves = [np.asarray(leaf).reshape(-1) for leaf in jax.tree.leaves(value)]
    coarse = any(jnp.issubdtype(x.dtype, jnp.floating) and x.itemsize < 8 for x in leaves)
    coarse |= rounded_to_float32
    halves = all(leaf.dtype == np.float16 for leaf in leaves)  # As np.log makes of int8.
    return np.concatenate(
        leaves, dtype="f2" if halves else "f4" if coarse else "f8", casting="unsafe"
    )


@np.errstate(all="ignore")
def _apart(
    first: np.ndarray, second: np.ndarray, epsilon: float, slack: ArrayLike = 0
) -> np.ndarray:
    """Mark the components of ``first`` that rounding cannot have moved from ``second``."""
    if first.shape != second.shape:
        return np.ones(first.shape, bool)
    epsilon = max(epsilon, *(float(np.finfo(x.dtype).eps) for x in (first, second)))
    return ~np.isclose(first, second, epsilon**_AGREEMENT, slack, equal_nan=True)


def _draws(arguments: Sample) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield a few resamples' rows. Arguments of one length get the same, and so stay paired."""
    for seed in range(8):
        sizes = map(row_count, arguments)
        yield tuple(np.random.default_rng(seed).integers(size, size=size) for size in sizes)


def _may_have_lost_work(graph: Graph) -> bool:
    """Whether a trace drops a sort, as ``x.sort()`` does in JAX, or returns a constant."""
    if any(isinstance(atom, core.Literal) for atom in graph.outputs):
        return True
    read = [*graph.outputs, *(atom for step in graph.equations for atom in step.invars)]
    used = set(map(id, read))
    unused = [step for step in graph.equations if used.isdisjoint(map(id, step.outvars))]
    ignores_data = used.isdisjoint(map(id, graph.inputs))
    return ignores_data or "sort" in Graph((), unused, ()).primitive_names()


def _objection(value: np.ndarray, other: np.ndarray, wrong: np.ndarray, where: str) -> str:
    return (
        f"it would give {_text(value, wrong)}, but gives {_text(other, wrong)} {where}; it may "
        "change an array in place, catch an error, or need your own types"
    )


def _text(value: np.ndarray, wrong: np.ndarray) -> str:
    shown = value[wrong] if value.shape == wrong.shape else value
    numbers = ", ".join(f"{number:.6g}" for number in shown[:3]) + ", ..." * (len(shown) > 3)
    return numbers if len(shown) == 1 else f"({numbers})"
