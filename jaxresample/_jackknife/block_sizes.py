"""How long the jackknife's blocks are: as given, or from each chain's autocorrelation time."""

import math

import numpy as np

from jaxresample._base.arrays import Sample, as_table, divide, is_traced
from jaxresample._data.data import Data
from jaxresample._data.encodings import measurements_in
from jaxresample._data.options import whole_number

BlockSize = int | None
"""A number of rows, or None to have it chosen."""


def read_block_size(block_size: object) -> BlockSize | tuple[BlockSize, ...]:
    """Check one size for all the samples, or one for each."""
    given = block_size.tolist() if isinstance(block_size, np.ndarray) else block_size
    return tuple(map(_read_one, given)) if isinstance(given, tuple | list) else _read_one(given)


def _read_one(size: object) -> BlockSize:
    if not isinstance(size, str):
        return whole_number("block_size", size)
    if size != "auto":
        raise ValueError(f"block_size must be a whole number or 'auto', not {size!r}.")
    return None


def block_sizes(block_size: object, data: Data) -> tuple[int, ...]:
    """Return each sample's size."""
    given = read_block_size(block_size)
    each = given if isinstance(given, tuple) else (given,) * len(data.sizes)
    if len(each) != len(data.sizes):
        raise ValueError(
            f"block_size has {len(each)} sizes for {len(data.sizes)} independent sample(s). Pass "
            "one for each, with paired=False, or one for all."
        )
    return tuple(size or _chosen(x) for size, x in zip(each, data.samples, strict=True))


def _chosen(sample: Sample) -> int:
    """Cut n / τ effective rows into √(n / τ) blocks, so that each is as many times τ long.

    The squares count too, because a sampler may decorrelate a mean and not a variance.
    """
    if is_traced(sample):
        raise TypeError(
            "block_size='auto' needs concrete data, because the size fixes the shapes that JAX "
            "compiles. Under jit, grad or vmap, pass a number."
        )
    if not (columns := measurements_in(sample)):
        raise ValueError("No column holds numbers to choose blocks by. Pass block_size a number.")
    table = np.asarray(as_table(columns), np.float64)
    finite = (x[np.isfinite(x)] for x in table.T)
    chains = (x - x.mean() for x in finite if len(x) > 1)
    times = [autocorrelation_time(each) for x in chains for each in (x, x**2)]
    blocks = max(math.isqrt(int(len(table) / max([1, *times]))), 2)
    return -(-len(table) // blocks)


def autocorrelation_time(chain: np.ndarray) -> float:
    """Add up the autocorrelations at all lags, by Geyer's (1992) initial monotone sequence."""
    rows, centred = len(chain), chain - chain.mean()
    padded = 2 << rows.bit_length()
    power = np.abs(np.fft.rfft(divide(centred, np.abs(centred).max(), 0), padded)) ** 2
    products = np.fft.irfft(power, padded)[: rows - rows % 2]
    pairs = divide(products, products[0], 0).reshape(-1, 2).sum(axis=1)
    return float(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1)
