"""The block bootstrap for time series: the scheme, and its choice of length."""

from __future__ import annotations

import math
from dataclasses import field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import (
    Array,
    PyTree,
    Sample,
    as_table,
    divide,
    is_traced,
    namespace,
    row_count,
)
from jaxresample._base.errors import warn
from jaxresample._data.encodings import measurements_in
from jaxresample._data.labels import with_fields
from jaxresample._data.options import one_of, real_number, whole_number
from jaxresample._plans.base import STATIC, Plan, RowPlan, Rows
from jaxresample._plans.blocks import FixedBlocks, StationaryBlocks
from jaxresample._schemes.base import Scheme, Traits, scheme


@scheme
class Blocks(Scheme):
    """Resample runs of consecutive rows of a time series.

    Parameters
    ----------
    length
        The blocks' length, or their mean length if they are stationary. By default Politis and
        White's rule chooses it, and the result reports it as ``block_length``. It must be from
        1 to n, and whole unless the blocks are stationary. If a traced one is not, every
        replicate fails.
    kind
        "stationary" blocks have geometric lengths. "circular" and "moving" ones have exactly
        ``length`` rows, and only "moving" ones never wrap round the end.

    References
    ----------
    Politis and Romano (1994). The stationary bootstrap. JASA 89, 1303-1313.

    Politis and White (2004). Automatic block-length selection for the dependent bootstrap.
    Econometric Reviews 23, 53-70, with the correction of 2009.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> x = jrs.datasets.mixture()
    >>> scheme = jrs.schemes.Blocks(2)
    >>> boot = jrs.bootstrap(jrs.stats.mean, x, key=0, scheme=scheme)
    >>> round(float(boot.se), 1)
    0.3
    """

    length: float | jax.Array | None = None
    kind: str = field(default="stationary", metadata=STATIC)

    _is_valid: ClassVar[jax.Array | None] = None
    """Whether the length can be used, if the user's is traced. `_for_data` fills it in."""

    def __post_init__(self) -> None:
        kind = one_of("kind", self.kind, ("stationary", "circular", "moving"))
        object.__setattr__(self, "kind", kind)

    def plan(self, *data: PyTree) -> Plan:
        blocks, is_valid = self._blocks(data), self._is_valid
        if is_valid is None:
            return blocks
        return Rows(lambda key: jnp.where(is_valid, blocks.rows(key), -1))

    @property
    def _draws_unchecked(self) -> bool:
        return self._is_valid is not None or self._has_users_plan

    def _blocks(self, data: Sample) -> RowPlan:
        length = optimal_length(as_table(data), self.kind) if self.length is None else self.length
        # An array of one is an argument of the program, where a scalar would be compiled in.
        scalar = jnp.asarray(length if is_traced(length) else np.full(1, length)).reshape(())
        if self.kind == "stationary":
            return StationaryBlocks(row_count(data), scalar)
        known = None if is_traced(length) else int(length)
        wrap = self.kind == "circular"
        return FixedBlocks(row_count(data), scalar.astype(np.int32), wrap, known)

    def _for_data(self, sample: Sample, kept: np.ndarray) -> Scheme:
        if np.any(np.diff(np.flatnonzero(kept)) > 1):
            warn(
                "Rows were omitted from inside the time series, so the rows on either side now "
                "count as neighbours. Fill the gaps instead if they are long or frequent."
            )
        if self.length is None:
            if not (columns := measurements_in(sample)):
                raise ValueError(
                    "No column holds numbers to choose blocks by. Pass Blocks(length)."
                )
            return with_fields(self, length=optimal_length(as_table(columns), self.kind))
        rows = row_count(sample)
        if is_traced(length := self.length):
            fits = (length >= 1) & (length <= rows)
            is_whole = self.kind == "stationary" or length % 1 == 0
            return with_fields(self, _is_valid=jnp.reshape(fits & is_whole, ()))
        length = real_number("length", length)
        if not 1 <= length <= rows:
            raise ValueError(
                f"The block length must be from 1 to the series' {rows} rows, not {length:g}. "
                "Shorten it, or leave it out to have it chosen."
            )
        if length == rows:
            warn("One block covers the whole series, so resamples hardly vary. Shorten it.")
        return with_fields(
            self, length=length if self.kind == "stationary" else whole_number("length", length)
        )

    def _traits(self, rows: int) -> Traits:
        reason = "its acceleration assumes independent rows, and a time series has none"
        return Traits(reason, block_length=self.length)


def optimal_length(table: Array, kind: str) -> float | jax.Array:
    """Return Politis and White's (2004) block length, as corrected in 2009.

    With several columns, the longest of their lengths.
    """
    xp, rows = namespace(table), len(table)
    table = table.astype(np.float64) if xp is np else jax.lax.stop_gradient(table)
    run = max(5, int(math.log10(rows)))
    last_lag = math.ceil(math.sqrt(rows)) + run
    covariances, correlations = _autocovariances(table, last_lag)

    # The window ends at twice the first lag from which a whole run of correlations is small.
    small = ~(correlations >= 2 * math.sqrt(math.log10(rows) / rows))
    quiet = small[np.arange(last_lag - run + 1)[:, None] + np.arange(run)].all(axis=1)
    window = xp.where(quiet.any(axis=0), 2 * xp.maximum(quiet.argmax(axis=0), 1), last_lag)
    lags = np.arange(1, last_lag + 1)[:, None]
    flat_top = xp.clip(2 - 2 * lags / xp.minimum(window, last_lag)[None], 0, 1)

    slope = 2 * (flat_top * lags * covariances[1:]).sum(axis=0)
    long_run = covariances[0] + 2 * (flat_top * covariances[1:]).sum(axis=0)
    constant = 1 if kind == "stationary" else 1.5
    lengths = xp.cbrt(constant * rows * xp.nan_to_num(divide(slope, long_run)) ** 2)
    length = xp.clip(lengths.max(), 1, math.ceil(min(3 * math.sqrt(rows), rows / 3)))
    if kind == "stationary":
        return float(length) if xp is np else length
    return round(length) if xp is np else xp.round(length)


def _autocovariances(table: Array, last_lag: int) -> tuple[Array, Array]:
    """Return the covariances and absolute correlations at lags 0 to ``last_lag``."""
    xp, rows = namespace(table), len(table)
    centred = table - table.mean(axis=0, keepdims=True)
    padded = 2 ** (rows + last_lag).bit_length()
    power = xp.abs(xp.fft.rfft(centred, padded, axis=0)) ** 2
    products = xp.fft.irfft(power, padded, axis=0)[: last_lag + 1]
    # Each lag is scaled by the two overlapping stretches, which agrees with the arch package.
    overlap = np.maximum(rows - 2 - np.arange(last_lag + 1), 0)
    head, tail = (xp.cumsum(series**2, axis=0)[overlap] for series in (centred, centred[::-1]))
    return products / rows, divide(xp.abs(products), xp.sqrt(head) * xp.sqrt(tail))
