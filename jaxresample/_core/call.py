"""The arguments that the entry points share, and the rules for pairing."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, float_type, is_traced
from jaxresample._base.errors import collected_doubts
from jaxresample._core.readings import choose_reading
from jaxresample._core.reference import Code
from jaxresample._data.data import Data, RawData, names_of
from jaxresample._data.frames import warn_if_rows_are_reordered
from jaxresample._data.grouping import By
from jaxresample._data.labels import column_named, names_in
from jaxresample._data.options import engine_for, optional_flag
from jaxresample._data.records import as_record
from jaxresample._engine import Engine
from jaxresample._engine.device_memory import naming_exhaustion
from jaxresample._engine.settings import own_settings
from jaxresample._jaxpr.graph import Trace
from jaxresample._results.base import Result
from jaxresample._results.layout import Layout
from jaxresample._results.table import library_of
from jaxresample._statistics.base import Statistic, require_arity
from jaxresample._statistics.derived import Derived
from jaxresample._statistics.keys import ANY_KEY
from jaxresample._statistics.numpy_code import as_numpy_code
from jaxresample._statistics.wrappers import as_statistic, on_host

_MOST_GROUPS_TO_TRY = 32


@dataclass(frozen=True)
class Call:
    """As the user gave them, not yet checked."""

    statistic: Any
    data: Sequence[Any]
    paired: bool | None
    args: Any
    nan_policy: str
    batch_size: int | None
    progress: bool | None
    devices: Any
    traces: dict = field(default_factory=dict, kw_only=True)
    """Each plain function and its traces, which cannot change while the call lasts."""
    by: By | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        names = names_of(self.data) if self.data else []
        object.__setattr__(self, "data", tuple(map(as_record, self.data, names)))

    def read(
        self,
        required: tuple[str, bool] | None = None,
        usual: bool | None = None,
        least_rows: int = 2,
        designs: Sequence[Any] = (),
        exchanges_rows: bool = False,
        makes_new_values: bool = False,
        trial_rows: tuple[np.ndarray, ...] | None = None,
    ) -> Data:
        """Check the data. ``required`` is a design's name and the pairing that it implies.

        ``designs`` are labels or schemes, which may name columns. The rest are as for `RawData`.
        """
        engine_for(float, self.batch_size, self.progress, self.devices)  # Checks the options.
        statistic = self.read_statistic()
        if self.data:
            require_arity(statistic, len(self.data))
        paired = len(self.data) < 2 or self._pairing(statistic, required, usual)
        names, labels = (
            names_of(self.data),
            (*names_in(*designs, values=self.data), *(self.by.columns if self.by else ())),
        )
        for name in labels:
            column_named(name, self.data)
        warn_if_rows_are_reordered(self._samples(paired), (*designs, self.by and self.by.given))
        source = RawData(
            self.data,
            names,
            paired,
            self.nan_policy,
            least_rows,
            labels,
            exchanges_rows,
            makes_new_values,
            trial_rows,
        )
        if not statistic.is_users:
            return statistic.read(source)
        sources: Iterable[RawData] = [source]
        if self.by:
            groups = self.by.largest(self._samples(paired), _MOST_GROUPS_TO_TRY)
            copies = len(self.data) if paired else 1
            sources = (replace(source, trial_rows=rows * copies) for rows in groups)
        return choose_reading(sources, self._code(statistic.with_key(ANY_KEY), paired))

    def bound(self, statistic: Statistic, engine: Engine, paired: bool) -> Statistic:
        """Return the statistic with this call's extra arguments, ready to be traced."""
        bound = statistic.bind(traceable(self.args, engine), paired)
        if isinstance(bound, Derived):
            key = id(bound.function), type(bound)
            _, traces = self.traces.setdefault(key, (bound.function, {}))
            # A trace holds its key, and under jit its own copy of the args: no other can use it.
            private = bound.takes_key or (engine.traced and self.args)
            return replace(bound, traced=engine.traced, traces={} if private else traces)
        return bound

    def _code(self, statistic: Statistic, paired: bool) -> Code:
        def trace(
            arguments: Sample, statistic: Statistic = statistic, afresh: bool = False
        ) -> Trace:
            engine = engine_for(float_type(arguments))
            call = replace(self, traces={}) if afresh else self
            with engine.precision():
                bound = call.bound(statistic, engine, paired)
                if isinstance(bound, Derived) and not engine.traced:  # Its forms reuse this trace.
                    derivation = bound.derivation(arguments, None)
                    traced = derivation.trace(derivation.rows)
                else:
                    traced = engine.trace(bound.evaluate, arguments)
            Layout.of(traced[2])
            return traced

        def call(arguments: Sample) -> PyTree:
            with engine_for(float_type(arguments)).precision():
                value = on_host(statistic).bind(self.args, paired).evaluate(arguments)
            Layout.of(value)
            return value

        numpy_code = as_numpy_code(statistic)
        trace_numpy = numpy_code and functools.partial(trace, statistic=numpy_code)
        return Code(statistic.name, None if statistic.in_python else trace, call, trace_numpy)

    def samples(self, data: Data) -> list[Sequence[Any]]:
        """The data arguments as the user gave them, sample by sample."""
        return self._samples(data.paired)

    def _samples(self, paired: bool) -> list[Sequence[Any]]:
        return [self.data] if paired else [[value] for value in self.data]

    def read_statistic(self) -> Statistic:
        if not isinstance(self.args, tuple):
            raise TypeError("args must be a tuple. For one value, write args=(value,).")
        return as_statistic(self.statistic, with_args=bool(self.args))

    def _pairing(
        self, statistic: Statistic, required: tuple[str, bool] | None, usual: bool | None
    ) -> bool:
        stated = optional_flag("paired", self.paired)
        claims = [(f"paired={stated}", stated), (statistic.name, statistic.paired), required]
        names = {claim[1]: claim[0] for claim in claims if claim and claim[1] is not None}
        if len(names) == 2:
            raise ValueError(
                f"{names[True]} means that the data arguments share their rows, but {names[False]} "
                "means that they are independent samples. Change one of them."
            )
        for choice in (*names, statistic.usually_paired, usual):
            if choice is not None:
                return choice
        raise TypeError(
            f"There are {len(self.data)} data arguments, so say how they relate: paired=True if "
            "their rows belong together, or paired=False for independent samples."
        )


def traceable(args: tuple[Any, ...], engine: Engine) -> tuple[Any, ...]:
    """Floats and arrays become arguments of the compiled code; ints and the rest stay static."""

    def put(leaf: Any) -> Any:
        if _is_copied_over_a_mesh(leaf):
            leaf = np.asarray(leaf)  # Its mesh would bar every derived form.
        is_array = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
        if is_array:
            return engine.put(np.array(leaf, leaf.dtype.newbyteorder("=")))
        return engine.put(leaf) if isinstance(leaf, float | np.floating) else leaf

    return jax.tree.map(put, args)


def _is_copied_over_a_mesh(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or is_traced(leaf) or not isinstance(leaf.dtype, np.dtype):
        return False
    return isinstance(leaf.sharding, jax.NamedSharding) and leaf.is_fully_replicated


_P = ParamSpec("_P")
_R = TypeVar("_R")


def entry_point(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a method under the library's settings, and hand its doubts to its result."""

    @functools.wraps(method)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with own_settings(), naming_exhaustion(), collected_doubts() as doubts:
            result = method(*args, **kwargs)
        if not isinstance(result, Result):
            return result
        return result._doubting(doubts)._answering_in(library_of(*args, *kwargs.values()))

    return call
