"""Keeps the caller's JAX settings from tripping the library's own code."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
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


def matmul_precision() -> str | None:
    """What a product that names no precision gets, if it is traced now."""
    return jax.default_matmul_precision.value


def mapped_copies(values: Sequence[Any]) -> int:
    """How many of each value ``vmap`` carries. One outside the nearest ``jit`` is not seen."""

    def copies(value: Any) -> int:
        if not isinstance(value, jax.core.Tracer):
            return 1
        if hasattr(value, "batch_dim"):
            inner, axis = value.val, value.batch_dim  # type: ignore[attr-defined]
            return copies(inner) * (inner.shape[axis] if isinstance(axis, int) else 1)
        return copies(getattr(value, "primal", None))

    return max([1, *map(copies, values)])


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Each holds for this thread alone, and ends with the block."""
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


def with_own_settings(function: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(function)
    def shielded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with own_settings():
            return function(*args, **kwargs)

    return shielded
