"""The sums that each device takes over its own rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._analysis.summed import ANCHOR, BLOCK, Summed, weighing
from jaxresample._arrays import Array, Tree, divide, is_traced, namespace, root, take
from jaxresample._engine import Engine, is_tracing
from jaxresample._engine.chunks import power_of_two_below
from jaxresample._engine.lanes import progress_bar
from jaxresample._engine.shards import Shards
from jaxresample._inputs.arguments import engine_for
from jaxresample._inputs.ids import halves_on_device
from jaxresample._plans.poisson import place_after, place_of

_ROWS_THAT_CROSS = 32
# Counts drawn between two looks for Ctrl-C, on each device.
_CPU_STEP, _ACCELERATOR_STEP = 2**28, 2**35


@dataclass(frozen=True)
class ShardSums:
    """It holds no arrays, so that its programs can be cached."""

    shards: Shards
    summed: Summed
    dtype: Any
    batch_size: int | None

    def survey(self, leaves: list[Array]) -> tuple[list[Array], Array, Array]:
        """The anchor, made of a few rows from each device; and whether any is NaN, or infinite."""
        shards, dtype = self.shards, self.dtype
        few = max(min(_ROWS_THAT_CROSS // shards.count, shards.each // 4), 1)
        turns, owners = np.divmod(np.arange(ANCHOR), shards.count)
        places = (turns % few * shards.each // few).astype(np.int32)

        def look(leaves: list[Array], _: None) -> Tree:
            own = shards.own_index() == owners
            anchor = [take(lax.stop_gradient(leaf), places).astype(dtype) for leaf in leaves]
            anchor = [jnp.where(own.reshape(-1, *[1] * (x.ndim - 1)), x, 0) for x in anchor]
            flags = (sum(test(x).any() for x in leaves) for test in (jnp.isnan, jnp.isinf))
            return anchor, *flags

        return shards.sum(look, ("survey", dtype), leaves, None)

    def few_distinct(self, column: Array, most: int) -> np.ndarray:
        """Its distinct values, or at least ``most`` of them. NaN is none."""
        shards = self.shards

        def smallest(column: Array, _: None) -> Array:
            column = column.astype(np.int32) if column.dtype == bool else column
            largest = jnp.nanmax(column)

            def following(last: Array, _: None) -> tuple[Array, Array]:
                return jnp.where(column > last, column, largest).min(), last

            found = lax.scan(following, jnp.nanmin(column), length=most)[1]
            return jnp.where((np.arange(shards.count) == shards.own_index())[:, None], found, 0)

        found = np.unique(shards.sum(smallest, ("distinct", most), column, None))
        return found[found == found]

    def totals(self, rows: Tree, fixed: Tree, seed: Array, count: int, progress: Any) -> Array:
        """The sample's, and then each replicate's."""
        firsts = [at * self.shards.each for at in range(self.shards.count)]
        places = np.array(list(map(place_of, firsts)))
        # A stream's words serve two rows each, so a part must start on an even one.
        odd = np.array([first % 2 for first in firsts], np.int32)

        def of_part(rows: Tree, shared: Tree, start: Array) -> Array:
            (leaves, ids), (fixed, seed), device = rows, shared, self.shards.own_index()
            table, _, own = self._table(leaves, fixed, start - take(odd, device))
            if ids is None:
                where = place_after(take(places, device), start)
            else:
                where = take(ids, own) if ids.ndim == 2 else halves_on_device(take(ids, own))
            job = weighing(self._engine(), seed, table, np.int32(len(table)), where)
            return jnp.concatenate([table.sum(axis=0)[None], job.run(range(count))])

        return self._over_parts(of_part, ("totals", count), rows, (fixed, seed), count, progress)

    def finished(self, engine: Engine, fixed: Tree, totals: Array) -> tuple[Array, Array, Array]:
        if not engine.traced:
            return self.summed.finished(engine, fixed, totals)
        finish = self.shards.mapped(lambda _, shared: self.summed.finished(self._engine(), *shared))
        return finish(None, (fixed, totals))

    def acceleration(
        self, leaves: list[Array], fixed: Tree, totals: Array, estimate: Array, replicates: Array
    ) -> Array:
        """From the sums of powers of a jackknife whose values stay on their devices."""

        def of_part(leaves: list[Array], shared: Tree, start: Array) -> Array:
            fixed, totals, estimate, unit = shared
            table, wanted, _ = self._table(leaves, fixed, start)
            values, _ = self.summed.values(self._engine(), fixed, totals[None] - table)
            gaps = (values - estimate[None]) / unit[None]
            usable = wanted[:, None] & jnp.isfinite(gaps)
            gaps = jnp.where(usable, gaps, 0)
            powers = usable.astype(gaps.dtype), gaps, gaps**2, gaps**3
            return jnp.stack([power.sum(axis=0) for power in powers])

        xp = namespace(replicates)
        with np.errstate(invalid="ignore"):
            unit = xp.nan_to_num(abs(replicates - estimate[None]), posinf=0).max(axis=0)
        unit = xp.where(unit > 0, unit, 1)
        unit = lax.stop_gradient(unit) if is_traced(unit) else unit
        shared = fixed, totals, estimate, unit
        steps = self.summed.width * self.summed.layout.size
        count, first, second, third = self._over_parts(of_part, "BCa", leaves, shared, steps, False)
        mean = divide(first, count, otherwise=0)
        squares = xp.maximum(second - mean * first, 0)
        cubes = third - 3 * mean * second + 2 * mean**2 * first
        noise = 2 * float(jnp.finfo(self.dtype).eps) * abs(estimate)
        flat = ~(root(divide(squares, count, otherwise=0)) * unit > noise)
        return xp.where(flat, np.nan, -divide(cubes, root(squares) ** 3, otherwise=0) / 6)

    @property
    def _capacity(self) -> int:
        return max(min(self.summed.capacity, 2 * power_of_two_below(self.shards.each)), BLOCK)

    def _engine(self) -> Engine:
        return engine_for(self.dtype, self.batch_size)

    def _table(self, leaves: list[Array], fixed: Tree, start: Array) -> tuple[Array, Array, Array]:
        """That of a device's rows from ``start`` on, which of them exist, and their places."""
        places = start + lax.iota(np.int32, self._capacity)
        own = jnp.clip(places, 0, self.shards.each - 1)
        part, wanted = [take(leaf, own).astype(self.dtype) for leaf in leaves], own == places
        engine = self._engine()
        return engine.call(self.summed.table, fixed, part, wanted), wanted, own

    def _over_parts(
        self,
        of_part: Callable[[Tree, Tree, Array], Array],
        name: Any,
        rows: Tree,
        shared: Tree,
        steps_a_row: int,
        progress: bool | None,
    ) -> Array:
        capacity, each = self._capacity, self.shards.each
        parts = each // capacity + 1  # There is room for one row more.

        def some(count: int) -> Callable[[Tree, Tree], Array]:
            def run(rows: Tree, inputs: Tree) -> Array:
                shared, first = inputs
                one = jax.checkpoint(lambda start: of_part(rows, shared, start), prevent_cse=False)
                starts = first + capacity * lax.iota(np.int32, count)
                nothing = jnp.zeros_like(jax.eval_shape(one, first))
                return lax.scan(lambda total, at: (total + one(at), None), nothing, starts)[0]

            return run

        if is_tracing():
            return self.shards.sum(some(parts), None, rows, (shared, np.int32(0)))
        on_cpu = self.shards.mesh.devices.flat[0].platform == "cpu"
        most = (_CPU_STEP if on_cpu else _ACCELERATOR_STEP) // (capacity * steps_a_row)
        at_once = math.ceil(parts / math.ceil(parts / max(most, 1)))
        key, total = (name, self.summed.name, self.dtype, self.batch_size, at_once), 0
        with progress_bar(self.shards.rows, progress, "rows") as bar:
            for first in range(0, parts * capacity, at_once * capacity):
                with np.errstate(invalid="ignore"):
                    total += self.shards.sum(some(at_once), key, rows, (shared, np.int32(first)))
                bar.update(self.shards.count * min(each - first, at_once * capacity))
        return total
