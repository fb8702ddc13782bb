"""Compiles every method for an H100, with no GPU: ``python -m benchmarks.gpu_memory``.

The library chooses each chunk as it would on an 8 GiB card, and the command fails if one is over
its budget.
"""

from benchmarks import absent_gpu  # isort: skip

import argparse
import re
import sys
from dataclasses import replace
from unittest import mock

import jax
import numpy as np

import jaxresample as jrs
from benchmarks.harness import markdown
from jaxresample import models, stats
from jaxresample._engine import Job, Placement, device_memory
from jaxresample._engine.program import Program
from tests.every_method import CALLS, MORE_CALLS, line, parabola

ROWS, RESAMPLES, MAPPED = 1000, 1_000_000, 64
FREE = 6 * 2**30  # JAX takes three quarters of a card.
BUDGET = FREE // 2
CHUNK_ON_THE_CPU = 64
library_call = Program.call


def se_of(statistic, count=RESAMPLES):
    return lambda x, y: jrs.bootstrap(
        statistic, x, y, paired=True, key=0, n_resamples=count
    ).se.sum()


def mapped(function):
    return lambda x, y: jax.vmap(lambda shift: function(x + shift, y))(
        np.arange(MAPPED, dtype=float)
    )


def median_gap(x, y):
    return jax.numpy.median(x - y)


def reweighted(x, y):
    def step(_, centre):
        weights = 1 / (1 + (y - centre) ** 2)
        return (weights * x).sum() / weights.sum()

    return jax.lax.fori_loop(0, 200, step, x.mean())


TRACED = {
    "`jit`: `stats.corr`": se_of(stats.corr),
    "`jit`: polyfit": se_of(parabola),
    "`jit`: lstsq": se_of(line),
    "`jit`: median": se_of(median_gap),
    "`jit`: permutation": lambda x, y: (
        jrs.permutation_test(
            stats.difference(stats.mean), x, y, key=0, n_resamples=RESAMPLES
        ).pvalue
    ),
    "`jit`: bootstrap error": lambda x, y: (
        jrs.bootstrap_error(models.linear(), x, y, key=0, n_resamples=RESAMPLES).e632_plus
    ),
    "`grad`: polyfit": jax.grad(se_of(parabola)),
    "`grad`: a loop of 200 steps": jax.grad(se_of(jrs.verbatim(reweighted))),
    "`grad`: median": jax.grad(se_of(median_gap)),
    f"`vmap` of {MAPPED}: polyfit": mapped(se_of(parabola, 10_000)),
    f"`vmap` of {MAPPED}: median": mapped(se_of(median_gap, 10_000)),
}


def figures(size, compiled):
    text = compiled.as_text()
    kernels, loops = (
        len(re.findall(rf" {name}\(", text)) for name in ("(?:fusion|custom-call)", "while")
    )
    return device_memory.bytes_needed(compiled), size, kernels, loops


def of_concrete(call, device):
    """Make a short call on the CPU, and compile its jobs as for a long one on ``device``."""
    found, run_once = [], []

    def chunk_size(job, count, fixed_count, summarise=None):
        there = absent_gpu.moved(job, device)
        size = absent_gpu.library_chunk_size(
            there, count if fixed_count else RESAMPLES, fixed_count, summarise
        )
        found.append(figures(size, there._compiled_from_types(size, summarise)))
        return min(size, CHUNK_ON_THE_CPU)

    def once(program, constants):
        run_once.append(program)
        return library_call(program, constants)

    x, noise = np.random.default_rng(0).normal(size=(2, ROWS))
    with (
        mock.patch.object(Job, "_chunk_size", chunk_size),
        mock.patch.object(Program, "call", once),
    ):
        call(x, x + noise, 0)
    return max(found or [of_one_program(each, device) for each in run_once])


def of_one_program(program, device):
    """For a method that has no replicates."""
    there = replace(program, placement=Placement.create((device,), traced=False))
    types = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, sharding=there.placement.local)
        for x in program.graph.inputs
    ]
    return figures(1, there.compiled("call", there.evaluate_one, there.placement.local, types))


def of_traced(function, device):
    """The caller's whole program, with the chunk of its first job."""
    compiled, sizes = absent_gpu.compile_traced(function, np.zeros((2, ROWS)), device)
    return figures(sizes[0], compiled)


def measure_all(only):
    device = absent_gpu.absent_h100()
    with absent_gpu.choosing_for_a_gpu(FREE):
        for measure, calls in ((of_concrete, CALLS | MORE_CALLS), (of_traced, TRACED)):
            for name, call in calls.items():
                if only in name:
                    found = measure(call, device)
                    print(f"{name}: {found[0] / 2**20:,.1f} MiB", file=sys.stderr)
                    yield name, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="compile the rows whose names contain this")
    options = parser.parse_args()
    measured = dict(measure_all(options.only))
    rows = [
        [name, f"{size:,}", f"{needed / 2**20:,.1f}", kernels, loops]
        for name, (needed, size, kernels, loops) in measured.items()
    ]
    print(markdown(["Call", "Chunk", "MiB", "Kernels", "Loops"], rows))
    if over := [name for name, (needed, *_) in measured.items() if needed > BUDGET]:
        sys.exit(f"Over the budget of {BUDGET / 2**20:,.0f} MiB: {', '.join(over)}.")
