"""Has the library compile for an H100 that is not there. Import this before JAX.

It needs the newest JAX, its CUDA plugin, and ``ptxas`` on the PATH.
"""

# ruff: noqa: E402

import contextlib
import os
import tempfile
import warnings
from dataclasses import replace
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_ENABLE_X64="1")
DUMP = tempfile.TemporaryDirectory()
os.environ["XLA_FLAGS"] = (
    f"--xla_dump_to={DUMP.name} --xla_gpu_dump_llvmir --xla_dump_emitter_re=ptx"
)

import jax
from jax.experimental import topologies

import jaxresample as jrs
from jaxresample._engine import Job, Placement, device_memory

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
library_chunk_size = Job._chunk_size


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


@contextlib.contextmanager
def choosing_for_a_gpu(free):
    """Have the library choose its routes and chunks as on a card with ``free`` bytes."""
    with (
        mock.patch.object(Placement, "on_cpu", False),
        mock.patch.object(device_memory, "memory_of", return_value=(free, free)),
        warnings.catch_warnings(action="ignore", category=jrs.ResampleWarning),
    ):
        yield


def compile_traced(function, arguments, device):
    """Return ``function`` compiled for ``device``, and the chunk of each job in it."""
    sizes = []

    def chunk_size(job, *arguments, **options):
        sizes.append(library_chunk_size(moved(job, device), *arguments, **options))
        return sizes[-1]

    sharding = Placement.create((device,), traced=False).local
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in arguments]
    with mock.patch.object(Job, "_chunk_size", chunk_size):
        return jax.jit(function).lower(*types).compile(), sizes
