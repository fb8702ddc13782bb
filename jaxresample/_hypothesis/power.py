"""The power of a permutation test, simulated from pilot data.

A simulation is `permutation_test` on rows drawn from the pilot. One program runs many of them. Any
that it cannot settle, and all those of a statistic in plain Python, get the ordinary test.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, take
from jaxresample._base.errors import collected_doubts, warn, withheld_warnings
from jaxresample._core.call import Call, entry_point
from jaxresample._core.inspect import Problem, inspect
from jaxresample._core.run import Router
from jaxresample._core.ties import Ties, rounding_error
from jaxresample._data.data import Data
from jaxresample._data.options import (
    fraction,
    one_of,
    optional_flag,
    replicate_count,
    seed_from,
    whole_number,
)
from jaxresample._engine import Job, is_tracing
from jaxresample._engine.chunks import cost_of, in_slices, slice_size
from jaxresample._engine.progress import progress_bar
from jaxresample._hypothesis.arrangements import (
    KINDS,
    Arrangements,
    read_arrangements,
)
from jaxresample._hypothesis.power_result import PowerResult
from jaxresample._hypothesis.significance import Question, run_test
from jaxresample._plans import bits
from jaxresample._plans.base import KeyOrNumber, Plan
from jaxresample._plans.indices import indices
from jaxresample._results.pvalues import ALTERNATIVES, NullDistribution

_VALUES_AT_ONCE = 2**18
_WIDEST_SLICE = 2**22
_PILOT_SIZE = 64
# These many simulations share their arrangements, which cost more to draw than to use. Each has its
# own rows, so that their outcomes are all but independent.
_BLOCK = 32


@entry_point
def power(
    statistic: Callable[..., PyTree],
    *pilot: object,
    sizes: int | Sequence[int],
    alpha: float = 0.05,
    alternative: str = "two-sided",
    kind: str | None = None,
    n_simulations: int = 1000,
    n_resamples: int = 999,
    key: object = None,
    args: tuple[object, ...] = (),
    nan_policy: str = "raise",
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> PowerResult:
    """Estimate how often a permutation test would reject, if the pilot were the population.

    Parameters
    ----------
    statistic, *pilot
        As for `permutation_test`. The statistic returns one number. The pilot's effect is taken
        as true, so to plan for another, shift the pilot.
    sizes : int or sequence of int
        How many rows to draw, with replacement, from each sample of the pilot.
    alpha : float
        A test rejects if its p-value is at most this.
    alternative, n_resamples
        As for `permutation_test`. A size with no more arrangements than that gets exact tests.
    kind : {"independent", "paired", "association"}, optional
        By default "paired" for one sample, "association" for a statistic of paired columns such
        as `stats.corr`, and otherwise "independent".
    n_simulations, key
        How many tests to run at each size, and the key for all their draws.
    args, nan_policy, progress, devices
        As for `bootstrap`.

    Returns
    -------
    PowerResult
        The ``power`` at each of the ``sizes``, with its Monte Carlo ``se``.

    References
    ----------
    Efron and Tibshirani (1993), *An Introduction to the Bootstrap*, chapter 25.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> gap = jrs.stats.difference(jrs.stats.mean)
    >>> curve = jrs.power(gap, *jrs.datasets.mouse(), sizes=50, key=0)
    >>> round(float(curve.power[0]), 1)
    0.8
    """
    if is_tracing():
        raise TypeError("power cannot run under jit, grad or vmap. Call it outside: it compiles.")
    alpha, alternative = fraction("alpha", alpha), one_of("alternative", alternative, ALTERNATIVES)
    listed = np.atleast_1d(np.asarray(sizes, object)).tolist()
    each_size = [whole_number("Each of sizes, which all samples share,", x, 2) for x in listed]
    if not each_size:
        raise ValueError("sizes is empty. Pass the numbers of rows to try, as in sizes=[20, 40].")
    runs, count = replicate_count(n_simulations, "n_simulations"), replicate_count(n_resamples)
    if (least := (1 + (alternative == "two-sided")) / (count + 1)) > alpha:
        raise ValueError(
            f"With n_resamples={count:,} no p-value is below {least:.2g}, so none can reach "
            f"alpha={alpha:g}. Raise n_resamples."
        )
    call = Call(statistic, pilot, None, args, nan_policy, None, False, devices)
    progress = optional_flag("progress", progress)
    if kind is None:
        of_columns = "association" if call.read_statistic().paired else "independent"
        kind = "paired" if len(pilot) == 1 else of_columns
    arrange = KINDS[one_of("kind", kind, KINDS)]
    data, _ = read_arrangements(call, arrange)
    seed = seed_from(key, "A power study draws its samples at random")
    problem = inspect(call, data, seed, widen=True)
    if problem.layout.size != 1:
        raise ValueError(
            f"power needs a statistic of one number, and this has {problem.layout.size}. Return "
            "the one that the study will test."
        )

    question, shares = Question("", alternative, True, data.dtype), []
    with progress_bar(runs * len(each_size), progress, "simulations") as bar:
        for size in each_size:
            tests, pvalues = _Simulations(problem, arrange, size, count, question), np.empty(runs)
            for at, pvalue in enumerate(tests.pvalues(runs)):
                pvalues[at] = pvalue
                bar.update(1)
            shares.append(np.mean(pvalues <= alpha))
            if undefined := np.isnan(pvalues).mean():
                warn(
                    f"At {size:,} rows the statistic is NaN on {undefined:.1%} of the samples, "
                    "which count as not rejecting. Try larger sizes."
                )
    return PowerResult(
        np.array(shares), tuple(each_size), problem.layout.title, kind, alpha, alternative, runs
    )


@dataclass(frozen=True)
class _Simulations:
    """The tests at one size. Simulation i depends on the key, the size and i alone."""

    pilot: Problem
    arrange: type[Arrangements]
    size: int
    n_resamples: int
    question: Question

    def pvalues(self, runs: int) -> Iterator[float]:
        """Yield each simulation's p-value."""
        for number, pvalue in enumerate(self._compiled_pvalues(runs)):
            yield self._ordinary_test(number) if np.isnan(pvalue) else pvalue

    def _compiled_pvalues(self, runs: int) -> Iterator[float]:
        first = self._problem(0)
        if first.statistic.in_python or first.statistic.takes_key:
            yield from itertools.repeat(np.nan, runs)
            return
        job, blocks = self._job(first), range(-(-runs // _BLOCK))
        rounding = rounding_error(self.pilot, float(np.finfo(self.question.dtype).eps))
        step = min(max(_VALUES_AT_ONCE // (self._count * _BLOCK), 1), len(blocks))
        for start in blocks[::step]:
            values = job.run(blocks[start : start + step], fixed_count=True, most=step)
            wanted = values.reshape(-1, 1 + self._count)[: runs - start * _BLOCK]
            yield from self._settled(first, wanted, rounding).tolist()

    @functools.cached_property
    def _null(self) -> Arrangements:
        return self.arrange(self._sample(0)[0], None, None)

    @functools.cached_property
    def _exact_count(self) -> int | None:
        draws = self.pilot.statistic.takes_key
        return None if draws else self._null.count().at_most(self.n_resamples)

    @property
    def _count(self) -> int:
        return self._exact_count or self.n_resamples

    def _rows(self, seed: Array, number: Array) -> list[jax.Array]:
        """Return one simulation's rows of each sample."""
        return [
            indices(bits.replicate_key(seed, number, at + 1), rows, self.size)
            for at, rows in enumerate(self.pilot.data.sizes)
        ]

    def _sample(self, number: int) -> tuple[Data, Array]:
        """Return one simulation's data, and its test's seed."""

        def draw(seed: Array, number: Array) -> PyTree:
            return self._rows(seed, number), _seed_of(seed, number // _BLOCK)

        engine, name = self.pilot.engine, ("power", self.pilot.data.sizes, self.size)
        rows, seed = engine.fetch(engine.call(draw, self.pilot.seed, np.int32(number), name=name))
        return _at_rows(self.pilot.data, rows), seed

    def _problem(self, number: int) -> Problem:
        data, seed = self._sample(number)
        return inspect(self.pilot.call, data, None if self._exact_count else seed)

    def _ordinary_test(self, number: int) -> float:
        with withheld_warnings(), collected_doubts():
            problem, null = self._problem(number), self._null
            test = run_test(
                problem, null.choose(problem), null.parts, self._count, self.question, ()
            )
        return float(test._pvalues()[0])

    def _job(self, first: Problem) -> Job:
        """Return a job that gives each estimate and its replicates, a block at a time."""
        engine, null, count = first.engine, self._null, self._count

        def build(arguments: PyTree, seed: jax.Array) -> Callable[[jax.Array], jax.Array]:
            def simulate(own: jax.Array, number: jax.Array) -> jax.Array:
                pilot = replace(self.pilot.data, arguments=arguments)
                drawn = _at_rows(pilot, self._rows(seed, number))
                problem = replace(first, on_device=drawn, seed=None if first.seed is None else own)
                parts = [replace(x, plan=_SumsByWeights(x.plan)) for x in null.parts(problem)]
                route = Router(problem, is_fallback=False)(parts)

                def replicate(at: jax.Array) -> jax.Array:
                    return first.layout.flatten(route(at), drawn.dtype)[0]

                cost = cost_of(engine.trace(replicate, jax.ShapeDtypeStruct((), np.int32))[0])
                most = min(slice_size(cost), max(_WIDEST_SLICE // (_BLOCK * cost.width), 1))
                replicates = in_slices(jax.vmap(replicate), lax.iota(np.int32, count), most, count)
                return jnp.concatenate([problem.flat_statistic(drawn.arguments), replicates])

            return lambda block: jax.vmap(simulate, (None, 0))(
                _seed_of(seed, block), block * _BLOCK + lax.iota(np.int32, _BLOCK)
            )

        identity = first.statistic.identity
        name = identity and (identity, "power", null.description, self.size, self.n_resamples)
        return engine.prepare(build, self.pilot.data.arguments, self.pilot.seed, name=name)

    def _settled(self, first: Problem, values: np.ndarray, rounding: Array) -> np.ndarray:
        """Return the p-values, with NaN where a shortcut may have given up or broken a tie."""
        # Each simulation stands as one component of a single test.
        estimates, replicates = values[:, 0], values[:, 1:].T
        pilot = replicates[:: self._count // _PILOT_SIZE + 1]
        ties = Ties.of(replace(first, estimate=estimates), pilot, rounding)
        null = NullDistribution(estimates, replicates, ties.tolerance, self.question.alternative)
        doubted = np.isnan(values).any(axis=1) | ties.are_near(replicates[:, None]).any(axis=0)
        return np.where(doubted, np.nan, null.share(added=0 if self._exact_count else 1))


@dataclass(frozen=True, eq=False)
class _SumsByWeights(Plan):
    """The same plan, whose sums for tests that share their arrangements are one matrix product."""

    plan: Plan

    @property
    def gives_weights(self) -> bool:
        return self.plan.gives_weights

    def total(self, rows: int) -> int | None:
        return self.plan.total(rows)

    def resample(self, sample: PyTree, token: KeyOrNumber) -> PyTree:
        return self.plan.resample(sample, token)

    def weights(self, rows: int, dtype: DTypeLike, token: KeyOrNumber) -> jax.Array:
        return self.plan.weights(rows, dtype, token)


def _seed_of(seed: Array, block: Array) -> jax.Array:
    return jax.random.key_data(bits.replicate_key(seed, block))


def _at_rows(data: Data, rows: Sequence[Array]) -> Data:
    arguments = tuple(x for sample in map(take, data.samples, rows) for x in sample)
    return replace(data, arguments=arguments, kept=tuple(np.ones(len(x), bool) for x in rows))
