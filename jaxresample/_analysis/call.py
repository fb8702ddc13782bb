"""The arguments that the entry points share, and the rules for pairing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxresample._analysis.reception import receive, thinned
from jaxresample._arrays import Sample, Tree, float_type, is_traced
from jaxresample._engine import Engine
from jaxresample._inputs.arguments import engine_for, optional_flag
from jaxresample._inputs.data import Data, names_of
from jaxresample._inputs.label_columns import column_named
from jaxresample._inputs.source import Source
from jaxresample._results.layout import Layout
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.reading import as_statistic, on_host

_MOST_ROWS_OF_A_TRIAL = 2000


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
    """Of a plain function, which cannot change while the call lasts."""
    groups: tuple[str, ...] | None = field(default=None, kw_only=True)
    """With ``by``, the columns that it names."""

    def read(
        self,
        required: tuple[str, bool] | None = None,
        usual: bool | None = None,
        least_rows: int = 2,
        labels: tuple[str, ...] = (),
        pools: bool = False,
        alters: bool = False,
    ) -> Data:
        """Check the data. ``required`` is a design's name and the pairing that it implies.

        The other arguments are as for `Source`.
        """
        statistic = self.read_statistic()
        if self.data:
            statistic.require_arity(len(self.data))
        paired = len(self.data) < 2 or self._pairing(statistic, required, usual)
        names, labels = names_of(self.data), (*labels, *(self.groups or ()))
        for name in labels:
            column_named(name, self.data)
        source = Source(
            self.data, names, paired, self.nan_policy, least_rows, labels, pools, alters
        )
        if not statistic.is_users:
            return statistic.read(source)

        def traced(arguments: Sample) -> Tree:
            args = traceable(self.args, engine_for(float_type(arguments)))
            value = statistic.bind(args, paired).evaluate(arguments)
            return Layout.of(value).flatten(value, float_type(arguments))

        def hosted(arguments: Sample) -> Tree:
            if self.groups is not None:
                arguments = thinned(arguments, _MOST_ROWS_OF_A_TRIAL)
            with engine_for(float_type(arguments)).precision():
                value = on_host(statistic).bind(self.args, paired).evaluate(arguments)
            return Layout.of(value).flatten(value, np.float64)

        return receive(source, None if statistic.finish else traced, hosted)

    def samples(self, data: Data) -> list[Sequence[Any]]:
        """The data arguments as the user gave them, sample by sample."""
        return [self.data] if data.paired else [[value] for value in self.data]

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
