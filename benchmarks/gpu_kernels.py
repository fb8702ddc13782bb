"""Counts an H100's work for each resampled row, with no GPU: ``python -m benchmarks.gpu_kernels``.

Each call stands beside a hand-written ``vmap`` of the same work, and the command fails if one is
over its budget. These are counts, and say nothing certain about time.
"""

from benchmarks import absent_gpu  # isort: skip

import argparse
import contextlib
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from benchmarks import machine_code
from benchmarks.harness import markdown, publish
from jaxresample import schemes, stats
from jaxresample._engine import Job

ROWS, LARGE_B, DEFAULT_B = 1000, 1_000_000, 9999
FREE = 60 * 2**30
CHUNK_BY_HAND = 8192
SHARE_OF_A_VMAP = 1 / 3
GROUP = 10  # The rows in a cluster or a block.

_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(2, ROWS))
CLUSTERS, STRATA = np.arange(ROWS) // GROUP, np.arange(ROWS) // (ROWS // 4)


@dataclass
class Case:
    call: Callable
    """Maps B and the data to a result."""
    by_hand: Callable | None
    """Maps a key and the data to one replicate."""
    data: tuple
    budget: dict = field(default_factory=dict)
    """The most of each count. Slots are otherwise held to a share of the hand-written ones."""
    resamples: int = LARGE_B
    jit: bool = False
    rows: int = ROWS


def with_replacement(key):
    return jax.random.randint(key, [ROWS], 0, ROWS, np.int32)


def within_strata(key):
    return jax.random.randint(key, [ROWS], 0, ROWS // 4, np.int32) + STRATA * (ROWS // 4)


def in_blocks(key):
    starts = jax.random.randint(key, [ROWS // GROUP, 1], 0, ROWS - GROUP + 1, np.int32)
    return (starts + np.arange(GROUP, dtype=np.int32)).ravel()


def in_clusters(key):
    starts = GROUP * jax.random.randint(key, [ROWS // GROUP, 1], 0, ROWS // GROUP, np.int32)
    return (starts + np.arange(GROUP, dtype=np.int32)).ravel()


def in_stationary_blocks(key):
    first, second = jax.random.split(key)
    places = np.arange(ROWS, dtype=np.int32)
    starts = jax.random.uniform(first, [ROWS], np.float32) < 1 / GROUP
    began = jax.lax.cummax(jnp.where(starts, places, 0))
    return (with_replacement(second)[began] + places - began) % ROWS


def boot(statistic, *data, plain=None, draw=with_replacement, scheme=None, **settings):
    def call(count, *data):
        return jrs.bootstrap(statistic, *data, paired=True, scheme=scheme, key=0, n_resamples=count)

    def by_hand(key, *data):
        rows = draw(key)
        return (plain or statistic)(*(each[rows] for each in data))

    return Case(call, draw and by_hand, data, **settings)


def permutation(rows, **settings):
    def call(count, x, y):
        return jrs.permutation_test(stats.difference(stats.mean), x, y, key=0, n_resamples=count)

    def by_hand(key, x, y):
        first, second = jnp.split(jax.random.permutation(key, jnp.concatenate([x, y])), 2)
        return first.mean() - second.mean()

    data = tuple(_rng.normal(size=(2, rows // 2)))
    return Case(call, by_hand if rows == ROWS else None, data, rows=rows, **settings)


def correlation(x, y):
    return jnp.corrcoef(x, y)[0, 1]


def sums(suffix="", fit=100, **settings):
    return {
        f"`stats.mean`{suffix}": boot(
            stats.mean, X, plain=jnp.mean, budget={"slots": 16}, **settings
        ),
        f"`v.std()`{suffix}": boot(lambda v: v.std(), X, budget={"slots": 18}, **settings),
        f"`stats.corr`{suffix}": boot(
            stats.corr, X, Y, plain=correlation, budget={"slots": 32}, **settings
        ),
        f"`polyfit`{suffix}": boot(
            lambda x, y: jnp.polyfit(x, y, 2), X, Y, budget={"slots": fit}, **settings
        ),
    }


def mean_under(scheme, draw, slots):
    return boot(lambda v: v.mean(), X, scheme=scheme, draw=draw, budget={"slots": slots})


CASES = {
    **sums(),
    **sums(", B = 9,999", resamples=DEFAULT_B),
    **sums(", `jit`", fit=480, jit=True),  # A traced fit runs on rows, by JAX's own SVD.
    "`jnp.corrcoef`": boot(correlation, X, Y, budget={"slots": 32}),
    "`v.mean(0)`, 100 columns": boot(
        lambda v: v.mean(0), _rng.normal(size=(ROWS, 100)), budget={"slots": 300}
    ),
    "plain median": boot(lambda v: jnp.median(v), X, budget={"bytes": 16}),
    "plain median, B = 9,999": boot(
        lambda v: jnp.median(v), X, budget={"bytes": 16}, resamples=DEFAULT_B
    ),
    "`stats.median`": boot(stats.median, X, plain=jnp.median, budget={"slots": 16}),
    "strata": mean_under(schemes.Stratified(STRATA), within_strata, 50),
    "clusters of 10": mean_under(schemes.Clusters(CLUSTERS), in_clusters, 4),
    "moving blocks of 10": mean_under(schemes.Blocks(GROUP, "moving"), in_blocks, 8),
    "stationary blocks": mean_under(schemes.Blocks(GROUP), in_stationary_blocks, 95),
    "Poisson weights": mean_under(schemes.Poisson(), None, 90),
    "`Multinomial`, n = 10⁶, B = 9,999": boot(
        lambda v: v.mean(),
        _rng.normal(size=10**6),
        scheme=schemes.Multinomial(),
        draw=None,
        budget={"slots": 19},
        resamples=DEFAULT_B,
        rows=10**6,
    ),
    "`Multinomial`, 1,000 counts that total 10⁶": boot(
        lambda v: v.mean(),
        X,
        scheme=schemes.Multinomial(np.full(ROWS, 1000)),
        draw=None,
        budget={"slots": 16},
        resamples=DEFAULT_B,
        rows=10**6,
    ),
    "permutation test": permutation(ROWS, budget={"slots": 45}),
    "permutation test, `jit`": permutation(ROWS, jit=True, budget={"slots": 130}),
    "permutation test, n = 10⁶, B = 9,999": permutation(
        10**6, resamples=DEFAULT_B, budget={"launches": 32_000}
    ),
}


class Compiled(Exception):
    """Ends a call once its chunk is compiled."""


def last_compiled():
    dumps = Path(absent_gpu.DUMP.name).glob("*.thunk_sequence.txt")
    newest = max(dumps, key=lambda path: path.stat().st_mtime)
    return machine_code.count(newest.with_name(newest.name.removesuffix(".thunk_sequence.txt")))


def of_chunks(case, device):
    """Return the counts for one chunk, and how many chunks the call runs."""
    sizes = []

    def chunk_size(job, count, fixed_count, summarise=None):
        if count != case.resamples:
            return absent_gpu.library_chunk_size(job, count, fixed_count, summarise)
        there = absent_gpu.moved(job, device)
        sizes.append(absent_gpu.library_chunk_size(there, count, fixed_count, summarise))
        there._compiled_from_types(sizes[0], summarise)
        raise Compiled

    with mock.patch.object(Job, "_chunk_size", chunk_size), contextlib.suppress(Compiled):
        case.call(case.resamples, *case.data)
    return last_compiled(), math.ceil(case.resamples / sizes[0])


def ours(case, device):
    """Count a whole call. Its last chunk's padding counts as work, but not as rows."""
    if case.jit:

        def answer(*data):
            result = case.call(case.resamples, *data)
            return result.se if isinstance(result, jrs.BootstrapResult) else result.pvalue

        _, sizes = absent_gpu.compile_traced(answer, case.data, device)
        counts, runs, chunks = last_compiled(), 1, math.ceil(case.resamples / sizes[0])
    else:
        counts, runs = of_chunks(case, device)
        chunks = runs
    return a_row(counts, case.resamples * case.rows / runs) | {
        "launches": counts["launches"] * runs,
        "chunks": chunks,
    }


def by_hand(case, device):
    def chunk(seed, *data):
        keys = jax.random.split(jax.random.key(seed), CHUNK_BY_HAND)
        return jax.vmap(lambda key: case.by_hand(key, *data))(keys)

    absent_gpu.compile_traced(chunk, (np.int32(0), *case.data), device)
    return a_row(last_compiled(), CHUNK_BY_HAND * case.rows)


def a_row(counts, rows):
    flags = {name: counts[name] for name in ("swap loops", "uncounted")}
    return flags | {name: counts[name] / rows for name in ("slots", "bytes", "atomics")}


def excesses(case, found, rival):
    slots = SHARE_OF_A_VMAP * rival["slots"] if rival else math.inf
    budget = {"swap loops": 0, "slots": slots} | case.budget
    return [f"{name} over {most:,.0f}" for name, most in budget.items() if found[name] > most]


def cells(counts):
    if counts is None:
        return ["", ""]
    slots = f"{counts['slots']:,.{0 if counts['slots'] >= 100 else 1}f}"
    return [slots + "+" * bool(counts["uncounted"]), f"{counts['bytes']:,.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update CONTRIBUTING.md")
    parser.add_argument("--only", default="", help="count the rows whose names contain this")
    options = parser.parse_args()
    if options.write and options.only:
        parser.error("--write needs the whole table, so leave out --only")
    if not any(options.only in name for name in CASES):
        parser.error(f"--only matches no row. They are: {'; '.join(CASES)}")
    device, rows, failures, rivals = absent_gpu.absent_h100(), [], [], {}
    for name, case in CASES.items():
        if options.only not in name:
            continue
        with absent_gpu.choosing_for_a_gpu(FREE):
            found = ours(case, device)
        work = name.removesuffix(", `jit`").removesuffix(", B = 9,999")
        if work not in rivals:
            rivals[work] = case.by_hand and by_hand(case, device)
        rival = rivals[work]
        launches = f"{found['launches'] / found['chunks']:,.0f}"
        rows.append([name, *cells(found), f"{found['atomics']:.1f}", launches, *cells(rival)])
        failures += [f"{name}: {each}" for each in excesses(case, found, rival)]
        print(*rows[-1], sep="  ", file=sys.stderr)
    header = ["Call", "Slots", "Bytes", "Atomics", "Launches", "`vmap`: slots", "`vmap`: bytes"]
    table = markdown(header, rows)
    publish("../CONTRIBUTING.md", "kernels", f"{table}\n\nJAX {jax.__version__}.", options.write)
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
