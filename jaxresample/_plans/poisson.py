"""Poisson counts, which a row can be given without knowing how many others there are.

A count follows from the row's place in the sample, or from its cluster's id.
"""

from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array
from jaxresample._engine import Placement
from jaxresample._engine.chunks import power_of_two_below
from jaxresample._plans import bits, variates
from jaxresample._plans.base import Plan, Totals, Weights
from jaxresample._plans.sums import weighted_totals

# A slice of replicates keeps the counts of one run in the cache. A long table has few to a slice.
_SHORTEST_RUN, _LONGEST_RUN = 2**9, 2**14
_FEWEST_RUNS = 2**8

_Sums: TypeAlias = tuple[jax.Array, jax.Array]


@dataclass(frozen=True, eq=False)
class _InRuns(Weights):
    """Poisson counts, whose sums are added a run of rows at a time."""

    ids: Array | None = None

    def totals(self, table: jax.Array, placement: Placement) -> Totals:
        run = _run_length(len(table), placement)
        runs, ids = len(table) // run, self.ids
        if runs < 2:
            return super().totals(table, placement)
        rest = table[runs * run :]

        def totals(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            sums, total = _sum_runs(key, table, ids, run, runs, placement)
            more, weight = _sum_run(key, rest, ids, np.int32(runs * run))
            return sums + more, total + weight

        return totals


def by_place(rows: int) -> Plan:
    return _InRuns(lambda key: variates.poisson_one(key, rows), whole=True)


def by_id(ids: Array) -> Plan:
    return _InRuns(lambda key: variates.poisson_of_ids(key, ids), whole=True, ids=ids)


def place_of(row: int) -> np.ndarray:
    """Return the word of a stream that holds an even row's bits, as a pair of uint32."""
    return np.array(divmod(row // 2, 2**32), np.uint32)


def place_after(place: jax.Array, rows: jax.Array) -> jax.Array:
    """Return `place_of` the row that lies an even, traced number of rows further on."""
    low = place[1] + (rows // 2).astype(np.uint32)
    return jnp.stack([place[0] + (low < place[1]), low])


def weighted_sums(
    key: jax.Array, table: jax.Array, used: jax.Array, where: jax.Array, on: Placement
) -> jax.Array:
    """Return one replicate's sums over a part of the sample, whose rows from ``used`` on are zero.

    ``where`` is `place_of` its first row, or the id of each. Its length is a power of two.
    """
    run = min(len(table), _run_length(len(table), on))
    # A derivative needs a loop of fixed length.
    runs = len(table) // run if on.traced else (used + run - 1) // run
    if where.ndim == 2:
        return _sum_runs(key, table, where, run, runs, on)[0]
    return _sum_runs(bits.advanced(key, where), table, None, run, runs, on)[0]


def _run_length(rows: int, on: Placement) -> int:
    fitting = max(power_of_two_below(rows // _FEWEST_RUNS), _SHORTEST_RUN)
    return min(fitting, _LONGEST_RUN) if on.on_cpu else _LONGEST_RUN


def _sum_runs(
    key: jax.Array, table: jax.Array, ids: Array | None, run: int, runs: int | Array, on: Placement
) -> _Sums:
    """Return the weighted sums of the table's first ``runs`` runs, and their total weight."""

    def add(at: jax.Array, sums: _Sums) -> _Sums:
        rows = lax.dynamic_slice_in_dim(table, at * run, run)
        return jax.tree.map(jnp.add, sums, _sum_run(key, rows, ids, at * run))

    step = jax.checkpoint(add, prevent_cse=False) if on.traced else add  # To store no counts.
    zeros = jnp.zeros(table.shape[1], table.dtype), jnp.zeros((), table.dtype)
    return lax.fori_loop(np.int32(0), runs, step, zeros)


def _sum_run(key: jax.Array, rows: jax.Array, ids: Array | None, start: Array | np.int32) -> _Sums:
    """Return the same for the ``rows`` that begin at the even row ``start``."""
    if ids is None:
        words = jnp.stack([0 * start, start // 2]).astype(np.uint32)
        counts = variates.poisson_one(bits.advanced(key, words), len(rows))
    else:
        counts = variates.poisson_of_ids(key, lax.dynamic_slice_in_dim(ids, start, len(rows)))
    return weighted_totals(counts.astype(rows.dtype), rows)
