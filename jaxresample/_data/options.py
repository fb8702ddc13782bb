"""Checks the options of a call: numbers, flags, choices, devices and the key."""

import numbers
import operator
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, is_traced
from jaxresample._engine import MAX_REPLICATES, Engine


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return an int of at least ``least``. A float such as 1e4 counts."""
    try:
        if isinstance(value, bool):
            raise TypeError
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number (a Python int under jit), not {value!r}."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def replicate_count(value: object, name: str = "n_resamples") -> int:
    count = whole_number(name, value)
    if count > MAX_REPLICATES:
        raise ValueError(
            f"{name} can be at most {MAX_REPLICATES:,} for one key, even with "
            f"keep_replicates=False, not {count:,}. Ask for fewer, or use several keys."
        )
    return count


def real_number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        value = value.item() if value.ndim == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number (a Python float under jit), not {value!r}.")
    return float(value)


def fraction(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    number = real_number(name, value)
    if not 0 < number < 1:
        hint = f" For {number:g}%, pass {name}={number / 100:g}." if 1 < number < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.{hint}")
    return number


def not_negative(name: str, value: object) -> None:
    """Check a parameter that may be an array, or traced and so beyond checking."""
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array >= 0)):
        raise ValueError(f"{name} must be a finite number, zero or more, not {value!r}.")


def one_of(name: str, value: object, known: Collection[str]) -> str:
    """Return the option in lower case, if it is among the ``known``."""
    if not isinstance(value, str) or value.lower() not in known:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, known))}.")
    return value.lower()


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def optional_flag(name: str, value: object) -> bool | None:
    return None if value is None else flag(name, value)


def engine_for(
    dtype: DTypeLike, batch_size: object = None, progress: object = None, devices: object = None
) -> Engine:
    """Check the options that every call takes, and return the engine that they ask for."""
    return Engine.create(
        dtype == np.float64,
        None if batch_size is None else whole_number("batch_size", batch_size),
        optional_flag("progress", progress),
        None if devices is None else _devices(devices),
    )


def _devices(devices: object) -> tuple[jax.Device, ...]:
    chosen = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}."
        )
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError("devices must be distinct and of one platform, as in jax.devices('cpu').")
    if not any(device.process_index == device.client.process_index() for device in chosen):
        raise ValueError("devices must include one of this process's own: pass jax.devices().")
    return chosen


def seed_from(key: object, why: str) -> Array:
    """Return a key as two uint32 words. An int gives the same as ``jax.random.key`` of it.

    ``why`` begins the error for a missing key.
    """
    if key is None:
        raise TypeError(f"{why}, so it needs a key: pass key=0, or any int or JAX key.")
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key must fit in 64 bits, and {key} does not. Pass a smaller int.")
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        with jax.ensure_compile_time_eval():
            words = _key_data(key)
        if words is not None:
            return words if is_traced(words) else np.array(words)
    raise TypeError(
        f"key must be one int or one JAX key, such as key=0 or key=jax.random.key(0), not {key!r}."
    )


def _key_data(key: Array) -> Array | None:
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
