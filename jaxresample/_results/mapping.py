"""The work behind a result's ``map``: applies a function to each value of the statistic."""

import contextlib
import importlib
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, is_traced, namespace, take
from jaxresample._base.errors import muted
from jaxresample._data.frames import labelled
from jaxresample._data.options import engine_for
from jaxresample._engine import Engine
from jaxresample._engine.memory import require_memory
from jaxresample._results.layout import Layout

_TOO_MANY = "Return fewer values from the function passed to map."


class Mapped(NamedTuple):
    layout: Layout
    estimate: Array
    tables: list[Array]
    epsilon: float
    """The rounding unit of the function's value."""


def apply(
    function: Callable[[PyTree], PyTree],
    layout: Layout,
    estimate: Array,
    tables: Sequence[Array],
) -> Mapped:
    """Map the estimate and each row of the tables: compiled if JAX can, or else one by one."""
    if not callable(function):
        raise TypeError(
            "map takes a function of the statistic's value, as in map(lambda t: t[0] / t[1]), not "
            f"{type(function).__name__}."
        )
    if estimate.ndim != 1:
        raise ValueError(
            "This result is a batch from vmap. Call map inside the vmap, or use "
            "jax.vmap(lambda each: each.map(f))(result)."
        )
    engine = engine_for(np.dtype(float), progress=False)
    # In one table the estimate is rounded as its replicates are, so their ties stay ties.
    pieces = [estimate[None], *tables]
    rows = jnp.concatenate(pieces) if engine.traced else np.concatenate(pieces, dtype=float)

    by_name = None if is_traced(rows) else with_names(engine, function, layout, rows[0])

    def of_row(row: Array) -> PyTree:
        return function((by_name or layout.unflatten)(row))

    if not by_name and (value := _traced_value(engine, of_row, rows)) is not None:
        run = _compiled
    else:
        run = _one_by_one
        with engine.precision(), np.errstate(all="ignore"):
            value = of_row(rows[0].copy())
    name = getattr(function, "__name__", "")
    title = f"{name if name.isidentifier() else 'a function'} of {layout.title}"
    mapped = replace(Layout.of(value), title=title)
    require_memory(len(rows), mapped.size, _TOO_MANY)
    values = run(engine, lambda row: mapped.flatten(of_row(row), rows.dtype), rows)
    first, *rest = namespace(values).split(values, np.cumsum(list(map(len, pieces)))[:-1].tolist())
    types = [
        rows.dtype,
        *(getattr(labelled(leaf), "dtype", float) for leaf in jax.tree.leaves(value)),
    ]
    epsilon = max(float(jnp.finfo(x).eps) for x in types if jnp.issubdtype(x, jnp.floating))
    return Mapped(mapped, first[0], rest, epsilon)


def with_names(
    engine: Engine, function: Callable[[PyTree], PyTree], layout: Layout, row: Array
) -> Callable[[Array], PyTree] | None:
    """Return a function from a row to named components, or None if ``function`` needs none.

    It gets the Series that the statistic returned, unless it fails on them. A built-in's array
    becomes a dict only if it fails on that.
    """

    def takes(make: Callable[[Array], PyTree]) -> bool:
        with contextlib.suppress(Exception), muted(), engine.precision():
            function(make(row.copy()))
            return True
        return False

    def as_dict(row: Array) -> PyTree:
        return dict(zip(layout.names, row, strict=True))

    if not layout.indexes:
        return as_dict if layout.names and not takes(layout.unflatten) and takes(as_dict) else None
    try:
        pd = importlib.import_module("pandas")
    except ImportError:
        return None
    indexes = [
        pd.Index(list(map(int, x)) if all(re.fullmatch(r"-?\d+", name) for name in x) else x)
        for x in layout.indexes
    ]

    def as_series(row: Array) -> PyTree:
        pairs = zip(jax.tree.leaves(layout.unflatten(row)), indexes, strict=True)
        return layout.structure.unflatten(
            [pd.Series(leaf.ravel(), index) if len(index) else leaf for leaf, index in pairs]
        )

    return as_series if takes(as_series) else None


def _traced_value(engine: Engine, of_row: Callable[[Array], PyTree], rows: Array) -> PyTree:
    """Return the shapes of the function's value, or None if it must run on the host."""
    try:
        return engine.trace(of_row, jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))[2]
    except Exception as error:
        if not (engine.traced or is_traced(rows)):
            return None  # A real bug is raised again on the host.
        error.add_note(
            "jaxresample: under jit, grad or vmap, map needs a function that JAX can compile. "
            "Write it with jax.numpy, or call map on the result once it is returned."
        )
        raise


def _compiled(engine: Engine, flat: Callable[[Array], Array], rows: Array) -> Array:
    count = len(rows)
    if not engine.traced:  # Results of similar length, as groups are, then share a program.
        rows = np.pad(rows, [(0, 2 ** (count - 1).bit_length() - count), (0, 0)], "edge")
    job = engine.prepare(lambda table: lambda at: flat(take(table, at)), rows)
    return job.run(range(len(rows)), fixed_count=True)[:count]


def _one_by_one(engine: Engine, flat: Callable[[Array], Array], rows: Array) -> Array:
    with engine.precision(), np.errstate(all="ignore"):
        try:
            return np.array([np.asarray(flat(row)) for row in rows])
        except Exception as error:
            error.add_note(
                "jaxresample: map's function raised on a replicate. Have it return NaN where it "
                "is not defined."
            )
            raise
