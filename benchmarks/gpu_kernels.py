"""Compiles every method for an H100, with no GPU: ``python -m benchmarks.gpu_kernels``.

The library chooses each chunk as it would on an 8 GiB card, and the command fails if one is over
its budget. It needs the ``cuda`` extra and the newest JAX, and says nothing about time.
"""

import argparse
import os
import re
import sys
import warnings
from dataclasses import replace
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_ENABLE_X64="1")

import jax
import numpy as np
from jax.experimental import topologies

import jaxresample as jrs
from benchmarks.harness import markdown, publish
from jaxresample import models, stats
from jaxresample._engine import Job, Placement, room
from jaxresample._engine.program import Program
from tests.every_method import CALLS, MORE_CALLS, line, parabola

ROWS, RESAMPLES, MAPPED = 1000, 1_000_000, 64
FREE = 6 * 2**30  # JAX takes three quarters of a card.
BUDGET = FREE // 2
CHUNK_ON_THE_CPU = 64
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
}
library_chunk_size, library_call = Job._chunk_size, Program.call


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


def absent_h100():
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {limits} }}"
    )
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return topology.devices[0]


def moved(job, device):
    placement = replace(job.program.placement, devices=(device,))
    return replace(job, program=replace(job.program, placement=placement))


def figures(size, compiled):
    text = compiled.as_text()
    kernels, loops = (
        len(re.findall(rf" {name}\(", text)) for name in ("(?:fusion|custom-call)", "while")
    )
    return room.bytes_needed(compiled), size, kernels, loops


def of_concrete(call, device):
    """Make a short call on the CPU, and compile its jobs as for a long one on ``device``."""
    found, run_once = [], []

    def chunk_size(job, count, snug, summarise=None):
        there = moved(job, device)
        size = library_chunk_size(there, count if snug else RESAMPLES, snug, summarise)
        found.append(figures(size, there._compiled_alone(size, summarise)))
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
    sizes = []

    def chunk_size(job, *arguments, **options):
        sizes.append(library_chunk_size(moved(job, device), *arguments, **options))
        return sizes[-1]

    sharding = Placement.create((device,), traced=False).local
    argument = jax.ShapeDtypeStruct((ROWS,), np.float64, sharding=sharding)
    with mock.patch.object(Job, "_chunk_size", chunk_size):
        compiled = jax.jit(function).lower(argument, argument).compile()
    return figures(sizes[0], compiled)


def measure_all(only):
    device = absent_h100()
    with (
        mock.patch.object(Placement, "on_cpu", False),
        mock.patch.object(room, "memory_of", return_value=(FREE, FREE)),
        warnings.catch_warnings(action="ignore", category=jrs.ResampleWarning),
    ):
        for measure, calls in ((of_concrete, CALLS | MORE_CALLS), (of_traced, TRACED)):
            for name, call in calls.items():
                if only in name:
                    found = measure(call, device)
                    print(f"{name}: {found[0] / 2**20:,.1f} MiB", file=sys.stderr)
                    yield name, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/gpus.md")
    parser.add_argument("--only", default="", help="compile the rows whose names contain this")
    options = parser.parse_args()
    if options.write and options.only:
        parser.error("--write needs the whole table, so leave out --only")
    measured = dict(measure_all(options.only))
    rows = [
        [name, f"{size:,}", f"{needed / 2**20:,.1f}", kernels, loops]
        for name, (needed, size, kernels, loops) in measured.items()
    ]
    table = markdown(["Call", "Chunk", "MiB", "Kernels", "Loops"], rows)
    publish("gpus.md", "kernels", f"{table}\n\nJAX {jax.__version__}.", options.write)
    if over := [name for name, (needed, *_) in measured.items() if needed > BUDGET]:
        sys.exit(f"Over the budget of {BUDGET / 2**20:,.0f} MiB: {', '.join(over)}.")
