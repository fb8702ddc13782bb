"""Resampling written by hand in JAX, PyTorch and CuPy, for ``benchmarks.devices``.

A statistic here draws its own rows and works along the last axis, so one definition serves a
single resample under ``vmap`` and a whole chunk elsewhere. A rival is a context that yields a
function from data on the host to replicates on the host, whose return thus waits for the device.
"""

import importlib
import math
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np

# Rows drawn at once. A CPU's stay in its cache; a GPU's fit in the quarter that JAX leaves free.
CHUNK_ROWS = {"cpu": 2**18, "gpu": 2**25}


def mean(library, x):
    return x[library.rows()].mean(-1)


def correlation(library, x, y):
    rows = library.rows()
    x, y = centred(x[rows]), centred(y[rows])
    return dot(x, y) / (dot(x, x) * dot(y, y)) ** 0.5


def column_means(library, table):
    """One product with the counts is far cheaper than gathering every column."""
    return library.counts(table.dtype) @ table / len(table)


def median(library, x):
    return library.median(x[library.rows()])


def parabola(library, x, y):
    """The normal equations in closed form, which spare each resample the SVD of ``polyfit``."""
    rows = library.rows()
    x, y = x[rows], y[rows]
    squares = x * x
    u, v = centred(squares), centred(x)
    uu, uv, vv, uy, vy = dot(u, u), dot(u, v), dot(v, v), dot(u, y), dot(v, y)
    determinant = uu * vv - uv * uv
    a, b = (uy * vv - vy * uv) / determinant, (vy * uu - uy * uv) / determinant
    return library.stack([a, b, y.mean(-1) - a * squares.mean(-1) - b * x.mean(-1)], -1)


def half_sum(library, pooled):
    """The sum of a random half, which orders permutations as the difference of means does."""
    return pooled[library.uniforms().argsort(-1)[..., : len(pooled) // 2]].sum(-1)


def centred(x):
    return x - x.mean(-1)[..., None]


def dot(x, y):
    return (x * y).sum(-1)


def in_chunks(n, count, device):
    """The number and size of equal chunks that hold at least ``count`` resamples."""
    chunks = math.ceil(count / max(CHUNK_ROWS[device.platform] // n, 1))
    return chunks, math.ceil(count / chunks)


class Jax:
    median, stack = staticmethod(jnp.median), staticmethod(jnp.stack)

    def __init__(self, key, n):
        self.key, self.n = key, n

    def rows(self):
        return jax.random.randint(self.key, (self.n,), 0, self.n, jnp.int32)

    def uniforms(self):
        return jax.random.uniform(self.key, (self.n,), jnp.float32)

    def counts(self, dtype):
        return jnp.zeros(self.n, dtype).at[self.rows()].add(1)


class Torch:
    def __init__(self, torch, shape, device):
        self.torch, self.shape, self.stack = torch, shape, torch.stack
        self.source = {"generator": torch.Generator(device).manual_seed(0), "device": device}

    def rows(self):
        return self.torch.randint(self.shape[1], self.shape, **self.source)

    def uniforms(self):
        return self.torch.rand(self.shape, **self.source)

    def counts(self, dtype):
        rows = self.rows()
        ones = rows.new_ones((), dtype=dtype).expand(self.shape)
        return ones.new_zeros(self.shape).scatter_add_(1, rows, ones)

    def median(self, x):
        # PyTorch gives the lower of the two middle values.
        return (x.median(-1).values - (-x).median(-1).values) / 2


class Cupy:
    def __init__(self, cupy, shape):
        self.cupy, self.shape, self.stack = cupy, shape, cupy.stack
        self.generator = cupy.random.default_rng(0)

    def rows(self):
        return self.generator.integers(0, self.shape[1], self.shape, dtype=np.int32)

    def uniforms(self):
        return self.generator.random(self.shape, dtype=np.float32)

    def counts(self, dtype):
        counts = self.cupy.zeros(self.shape, dtype)
        self.cupy.add.at(counts, (self.cupy.arange(len(counts))[:, None], self.rows()), 1)
        return counts

    def median(self, x):
        return self.cupy.median(x, axis=-1)


@contextmanager
def with_vmap(statistic, n, count, device):
    chunks, size = in_chunks(n, count, device)

    @jax.jit
    def replicates(key, data):
        chunk = jax.vmap(lambda key: statistic(Jax(key, n), *data))
        return jnp.concatenate(jax.lax.map(chunk, jax.random.split(key, (chunks, size))))[:count]

    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        key = jax.device_put(jax.random.key(0), device)
        yield lambda *data: np.asarray(replicates(key, jax.device_put(data, device)))


@contextmanager
def with_torch(statistic, n, count, device):
    import torch

    chunks, size = in_chunks(n, count, device)
    place = "cuda" if device.platform == "gpu" else "cpu"
    library = Torch(torch, (size, n), place)

    def replicates(*data):
        data = [torch.as_tensor(each, device=place) for each in data]
        return torch.cat([statistic(library, *data) for _ in range(chunks)])[:count].cpu().numpy()

    try:
        with torch.inference_mode():
            yield replicates
    finally:
        torch.cuda.empty_cache()


@contextmanager
def with_cupy(statistic, n, count, device):
    import cupy

    chunks, size = in_chunks(n, count, device)
    library = Cupy(cupy, (size, n))

    def replicates(*data):
        data = [cupy.asarray(each) for each in data]
        found = [statistic(library, *data) for _ in range(chunks)]
        return cupy.asnumpy(cupy.concatenate(found)[:count])

    try:
        yield replicates
    finally:
        cupy.get_default_memory_pool().free_all_blocks()


def available(device):
    """The rivals that can run on ``device``, by name and version."""
    found = {"vmap": with_vmap}
    for name, package, rival in [("PyTorch", "torch", with_torch), ("CuPy", "cupy", with_cupy)]:
        try:
            module = importlib.import_module(package)
            usable = module.cuda.is_available() if device.platform == "gpu" else package == "torch"
        except Exception as error:  # A broken CUDA install raises more than ImportError.
            print(f"{name} is left out: {error}")
            continue
        if usable:
            found[f"{name} {module.__version__}"] = rival
        else:
            print(f"{name} is left out: it cannot use the {device.platform.upper()}.")
    return found
