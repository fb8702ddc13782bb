"""Calls the user's function on stand-ins, and says where it was refused."""

import sysconfig
import traceback
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, row_count
from jaxresample._data.columns import ColumnsEncoding
from jaxresample._data.encodings import decoded, is_encoded
from jaxresample._jaxpr.graph import Origin
from jaxresample._numpy.arrays import Array, StandIn, is_stand_in, result_of
from jaxresample._numpy.frames import Frame, Series, column_of
from jaxresample._numpy.pandas_columns import PandasEncoding
from jaxresample._numpy.values import LEDGER, Ledger, Refusal, Value


def call_on_stand_ins(function: Callable[..., PyTree], data: Sample) -> tuple[PyTree, Ledger]:
    """Return the function's value as JAX arrays, or raise the first error that it met."""
    ledger = Ledger()
    previous = LEDGER.set(ledger)
    try:
        with jax.numpy_rank_promotion("allow"):
            value = function(*decoded(jax.tree.map(_stand_in, data, is_leaf=is_encoded)))
        value = jax.tree.map(result_of, value, is_leaf=is_stand_in)
    except Exception:
        if not ledger.errors:
            raise
    finally:
        LEDGER.reset(previous)
    if ledger.errors:
        raise ledger.errors[0]
    return value, ledger


def nan_if_deferred(value: PyTree, ledger: Ledger) -> PyTree:
    """Give NaN if a rule deferred, and for an infinity, since Python raises on ``1 / 0``."""
    trusted = jnp.asarray(True)
    for deferred in ledger.deferrals:
        trusted &= ~deferred

    def checked(leaf: jax.Array) -> jax.Array:
        leaf = jnp.asarray(leaf, np.float64)
        return jnp.where(trusted & jnp.isfinite(leaf), leaf, np.nan)

    return jax.tree.map(checked, value)


def _stand_in(node: PyTree) -> StandIn:
    encoding = node.encoding if is_encoded(node) else None
    if not isinstance(encoding, ColumnsEncoding):
        return column_of(decoded(node), Array)
    rows = Value(np.broadcast_to(False, row_count(node)))
    if not isinstance(encoding, PandasEncoding):
        return Frame(decoded(node.values), Array, rows)
    columns = dict.fromkeys(encoding.listed) | {x: decoded(node.values[x]) for x in encoding.traced}
    if encoding.is_series:
        return column_of(columns["values"], Series)
    return Frame(columns, Series, rows)


def why_refused(error: Exception, otherwise: Callable[[Exception], str]) -> str:
    """Say what was refused, at the last line of the user's own that led to it."""
    installed = *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen"
    line, library = "", None
    for frame, _ in traceback.walk_tb(error.__traceback__):
        place = Origin(frame.f_code, frame.f_lasti)
        if place.is_the_users and not frame.f_code.co_filename.startswith(installed):
            line, library = f"at {place}, ", None
        elif place.is_the_users and not library:
            library = frame.f_globals.get("__name__", "").partition(".")[0]
    if library and library not in ("jax", "numpy"):
        return f"{line}it hands the data to {library}"
    return line + (str(error) if isinstance(error, Refusal) else otherwise(error))
