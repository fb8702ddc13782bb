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
_TRANSFER_GUARDS = [
    f"jax_transfer_guard_{way}" for way in ("host_to_device", "device_to_device", "device_to_host")
]


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or another transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Each holds for this thread alone, and ends with the block."""
    with contextlib.ExitStack() as stack:
        for setting, value in _OWN.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        if any(getattr(jax.config, name) not in (None, "allow") for name in _TRANSFER_GUARDS):
            stack.enter_context(jax.transfer_guard("allow"))
        if not jax.sharding.get_abstract_mesh().empty and not is_tracing():
            stack.enter_context(jax.set_mesh(None))  # `devices=` says where a call runs.
        yield


def with_own_settings(function: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(function)
    def shielded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with own_settings():
            return function(*args, **kwargs)

    return shielded
