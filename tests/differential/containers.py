"""Puts a table's columns in the objects that a user would pass."""

import collections
import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from tests.differential.tables import WORDS

SEPARATE = ["arrays", "lists", "masked arrays", "JAX arrays", "pandas Series", "polars Series"]
FRAMES = ["pandas frame", "polars frame", "Arrow table"]
INDEXES = {
    "fresh": lambda n: None,
    "reversed": lambda n: np.arange(n)[::-1],
    "repeated": lambda n: np.arange(n) // 3,
    "dates": lambda n: pd.date_range("2020-01-01", periods=n),
}


def pack(columns, container, index="fresh", categories=False):
    """Return one sample's data arguments."""

    def pandas_series(name, values):
        if categories and name == "t":
            values = pd.Categorical(values, WORDS, ordered=True)
        return pd.Series(values, INDEXES[index](len(values)), name=name)

    def polars_series(name, values):
        series = pl.Series(name, values, nan_to_null=True)
        return series.cast(pl.Enum(WORDS)) if categories and name == "t" else series

    def arrow_array(name, values):
        array = pa.array(values, from_pandas=True)
        return array.dictionary_encode() if categories and name == "t" else array

    def jax_array(name, values):
        with jax.enable_x64(True):
            return jax.numpy.asarray(values)

    convert = {
        "lists": lambda name, values: values.tolist(),
        "masked arrays": lambda name, values: np.ma.array(values, mask=values != values),
        "JAX arrays": jax_array,
        "pandas Series": pandas_series,
        "dict of pandas Series": pandas_series,
        "pandas frame": pandas_series,
        "polars Series": polars_series,
        "polars frame": polars_series,
        "Arrow table": arrow_array,
    }.get(container, lambda name, values: values)
    # The copies keep a function that works in place away from the table.
    columns = {name: convert(name, values.copy()) for name, values in columns.items()}
    if container in SEPARATE:
        return list(columns.values())
    join = {
        "pandas frame": pd.DataFrame,
        "polars frame": pl.DataFrame,
        "Arrow table": pa.table,
        "matrix": _matrix,
        "NamedTuple": lambda columns: _named_tuple(*columns)(**columns),
    }.get(container, dict)
    return [join(columns)]


@functools.cache
def _named_tuple(*names):
    return collections.namedtuple("Table", names)


def _matrix(columns):
    traced = any(isinstance(each, jax.Array) for each in columns.values())
    return (jax.numpy if traced else np).column_stack(list(columns.values()))


class Columns(dict):
    """NumPy columns by name, as ``d.x``, ``d["x"]`` or ``d[["x", "y"]]``."""

    def __getattr__(self, name):
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name):
        if isinstance(name, list):
            return np.column_stack([self[each] for each in name])
        return super().__getitem__(name)


def as_arrays(columns, container):
    """Return the arguments that a function which works on arrays gets in place of `pack`'s."""
    if container in SEPARATE or container == "matrix":
        return pack(columns, "matrix" if container == "matrix" else "arrays")
    return [Columns(*pack(columns, "dict"))]
