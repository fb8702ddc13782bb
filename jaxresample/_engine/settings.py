"""Keeps the caller's JAX settings from tripping the library's own code."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

_P = ParamSpec("_P")
_R = TypeVar("_R")

# NaN marks a failed replicate or an untested row, and is reported as such.
_OWN: dict[Any, Any] = {
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
}
# JAX keeps these for each thread, and they can change a result.
_CARRIED = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_rank_promotion",
)
_TRANSFER_GUARDS = [
    f"jax_transfer_guard_{way}" for way in ("host_to_device", "device_to_device", "device_to_host")
]


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or another transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def matmul_precision() -> str | None:
    """Return the precision of a matrix product that is traced now and names none."""
    return jax.default_matmul_precision.value


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Override the settings that would trip the library, on this thread and for this block."""
    with contextlib.ExitStack() as stack:
        for setting, value in _OWN.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        if matmul_precision() is None:
            # Left to itself, a recent GPU keeps ten bits of each float32 in a product.
            stack.enter_context(jax.default_matmul_precision("highest"))
        if any(getattr(jax.config, name) not in (None, "allow") for name in _TRANSFER_GUARDS):
            stack.enter_context(jax.transfer_guard("allow"))
        if not jax.sharding.get_abstract_mesh().empty and not is_tracing():
            stack.enter_context(jax.set_mesh(None))  # `devices=` says where a call runs.
        yield


def callers_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Return a context manager that gives another thread this one's settings, as they are now."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _CARRIED}

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                if getattr(jax.config, f"jax_{name}") != value:
                    stack.enter_context(getattr(jax, name)(value))
            with own_settings(), jax.disable_jit(False):
                yield

    return applied


def with_own_settings(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make ``function`` run under `own_settings`."""

    @functools.wraps(function)
    def shielded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with own_settings():
            return function(*args, **kwargs)

    return shielded
