"""Reads the ``key`` argument."""

from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Array, is_traced


def seed_from(key: Any, why: str) -> Array:
    """Return two uint32 words. An int gives the same as ``jax.random.key`` of it."""
    if key is None:
        raise TypeError(f"{why}, so it needs a key: pass key=0, or any int or JAX key.")
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key must fit in 64 bits, and {key} does not. Pass a smaller int.")
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        with jax.ensure_compile_time_eval():
            words = _words_of(key)
        if words is not None:
            return words if is_traced(words) else np.array(words)
    raise TypeError(
        f"key must be one int or one JAX key, such as key=0 or key=jax.random.key(0), not {key!r}."
    )


def _words_of(key: Array) -> Array | None:
    if key.shape == () and jax.dtypes.issubdtype(key.dtype, np.integer):
        key = jax.random.key(key)
    if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape != ():
            return None
        key = jax.random.key_data(key)
    if key.dtype != np.uint32 or key.shape not in ((2,), (4,)):
        return None
    # The longer keys of other generators repeat their halves, which a plain xor would cancel.
    return key if key.shape == (2,) else key[:2] + key[2:] * np.uint32(0x9E3779BA)
