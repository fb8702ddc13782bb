"""Compiles the main paths for an H100, with no GPU: ``python -m benchmarks.gpu_kernels``.

It needs the ``cuda`` extra and the newest JAX. Nothing runs, so it says nothing about time.
"""

import argparse
import os
import re

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_ENABLE_X64="1")

import jax
import numpy as np
from jax.experimental import topologies

import jaxresample as jrs
from benchmarks.harness import markdown, publish
from jaxresample import schemes, stats
from jaxresample._draws.bits import replicate_key
from jaxresample._plans.selection import Deal

CHUNK, ROWS = 2**17, 1000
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
OPTIONS = {"key": 0, "n_resamples": CHUNK, "batch_size": CHUNK}


def bootstrap(statistic, columns=1, **options):
    return lambda *data: jrs.bootstrap(statistic, *data[:columns], **OPTIONS, **options).replicates


def permutation(statistic, rows, **options):
    return lambda x, y: (
        jrs.permutation_test(statistic, x[:rows], y[:rows], **OPTIONS, **options).replicates
    )


def dealing_loop(x, y):
    """What a permutation test of means runs outside a trace, where it needs no derivative."""
    deal, seed = Deal(np.full((1, 2), ROWS // 2), exact=False), y[:2].astype(np.uint32)
    return jax.vmap(lambda at: deal.sums(replicate_key(seed, at), x[:, None], 0))(
        jax.numpy.arange(CHUNK)
    )


PATHS = {
    "`stats.mean`": bootstrap(stats.mean),
    "plain `v.std()`": bootstrap(lambda v: v.std()),
    "`verbatim` of `v.std()`": bootstrap(jrs.verbatim(lambda v: v.std())),
    "`stats.corr`": bootstrap(stats.corr, columns=2),
    "`stats.median`": bootstrap(stats.median),
    "`Normal()`, mean": bootstrap(stats.mean, scheme=schemes.Normal()),
    "`Bayesian()`, mean": bootstrap(stats.mean, scheme=schemes.Bayesian()),
    "`Poisson()`, mean": bootstrap(stats.mean, scheme=schemes.Poisson()),
    "`Stratified`, mean": bootstrap(stats.mean, scheme=schemes.Stratified(np.arange(ROWS) % 3)),
    "`Blocks(10)`, mean": bootstrap(stats.mean, scheme=schemes.Blocks(10)),
    "permutation, difference of means": permutation(stats.difference(stats.mean), ROWS // 2),
    "the same, its loop outside a trace": dealing_loop,
    "paired permutation, mean": lambda x, y: (
        jrs.permutation_test(stats.mean, x, kind="paired", **OPTIONS).replicates
    ),
    "jackknife, plain `v.var()`": lambda x, y: jrs.jackknife(lambda v: v.var(), x).replicates,
}


def h100_argument():
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {limits} }}"
    )
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    mesh = jax.sharding.Mesh(topology.devices, ("gpu",))
    return jax.ShapeDtypeStruct((ROWS,), np.float64, sharding=jax.NamedSharding(mesh, jax.P()))


def describe(function, argument):
    compiled = jax.jit(function).lower(argument, argument).compile()
    text = compiled.as_text()
    kernels, loops = (
        len(re.findall(rf" {name}\(", text)) for name in ("(?:fusion|custom-call)", "while")
    )
    return [kernels, loops, f"{compiled.memory_analysis().temp_size_in_bytes / 2**20:,.1f} MiB"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/gpus.md")
    options, argument = parser.parse_args(), h100_argument()
    rows = [[name, *describe(function, argument)] for name, function in PATHS.items()]
    table = markdown(["Path", "Kernels", "Loops", "Temporary memory"], rows)
    publish("gpus.md", "kernels", f"{table}\n\nJAX {jax.__version__}.", options.write)
