"""All that differs between versions of JAX, and all that rests on more than its public names."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""The primitives whose value is that of a jaxpr, and the parameter that holds it."""

CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})


def called_body(equation: core.JaxprEqn) -> core.Jaxpr | core.ClosedJaxpr | None:
    """Return the jaxpr that an equation does no more than call, or else None."""
    name = equation.primitive.name
    if name != "call_hi_primitive":
        return equation.params[CALLS[name]] if name in CALLS else None
    operation = equation.params["_prim"]  # JAX spells this one out only as it compiles.

    def expand(*operands: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(operation.expand(*jax.tree.unflatten(operation.in_tree, operands)))

    return jax.make_jaxpr(expand)(*(each.aval for each in equation.invars))


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many are carried."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


def jax_function_name(body: core.Jaxpr | core.ClosedJaxpr) -> str | None:
    """Return the name of the function that a jaxpr was traced from, if it is one of JAX's own."""
    about = getattr(body, "jaxpr", body).debug_info
    return about.func_name if (about.func_filename or "").startswith(JAX_FOLDER) else None


def equations_of(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """Return a jaxpr's equations, with the SVD of ``lstsq`` among them.

    From JAX 0.12.2 it lies inside a derivative rule, out of the reach of sums and rewrites.
    `_jaxpr/derivatives.py` gives it a rule that is as good.
    """
    if jax_function_name(jaxpr) != "_lstsq":
        return jaxpr.eqns
    return [each for equation in jaxpr.eqns for each in _without_rule(equation)]


def _without_rule(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    if equation.primitive.name != "custom_jvp_call":
        return [equation]
    body = equation.params["call_jaxpr"].jaxpr
    outer = dict(
        zip([*body.invars, *body.outvars], [*equation.invars, *equation.outvars], strict=True)
    )

    def renamed(atoms: Iterable[Any]) -> list[Any]:
        return [x if isinstance(x, core.Literal) else outer.get(x, x) for x in atoms]

    return [x.replace(invars=renamed(x.invars), outvars=renamed(x.outvars)) for x in body.eqns]


def find_buffer_callback() -> Callable[..., Any] | None:
    """Return JAX's ``buffer_callback``, which is slow to import, or None if it has gone."""
    with contextlib.suppress(ImportError):
        from jax.experimental.buffer_callback import buffer_callback

        return buffer_callback
    return None


def single_device_sharding(device: jax.Device) -> jax.sharding.Sharding:
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def mapped_copies(values: Iterable[object]) -> int:
    """Return how many of each value ``vmap`` carries. One outside the nearest ``jit`` is missed."""

    def copies(value: object) -> int:
        if not isinstance(value, jax.core.Tracer):
            return 1
        if hasattr(value, "batch_dim"):
            inner, axis = value.val, value.batch_dim  # type: ignore[attr-defined]
            return copies(inner) * (inner.shape[axis] if isinstance(axis, int) else 1)
        return copies(getattr(value, "primal", None))

    return max([1, *map(copies, values)])


# JAX remembers its conversion of a NumPy array by the array's identity, for all threads and
# whatever the x64 setting. So the user's float32 `jit` would hand us a rounded copy of an array
# that both capture, and we would hand it float64. Nothing public reaches that cache.
_CONVERTER = "canonicalize_value"
_CONVERTING_MODULES = ("jax._src.dtypes", "jax._src.api")
_views: contextvars.ContextVar[dict[int, tuple[np.ndarray, np.ndarray]] | None] = (
    contextvars.ContextVar("views", default=None)
)
_open_blocks: list[object] = []
_restore_converters = contextlib.ExitStack()
_lock = threading.Lock()


@contextlib.contextmanager
def separate_conversions() -> Iterator[None]:
    """Make JAX convert a view of each NumPy array that this thread hands it, and not the array.

    Other threads see no change, and JAX has its own converter back when the last block ends.
    """
    with _lock:
        for module in () if _open_blocks else map(sys.modules.get, _CONVERTING_MODULES):
            if convert := getattr(module, _CONVERTER, None):
                setattr(module, _CONVERTER, functools.partial(_convert_a_view, convert))
                _restore_converters.callback(setattr, module, _CONVERTER, convert)
        _open_blocks.append(previous := _views.set({}))
    try:
        yield
    finally:
        with _lock:
            _views.reset(previous)
            _open_blocks.remove(previous)
            if not _open_blocks:
                _restore_converters.close()


def _convert_a_view(convert: Callable[[object], object], value: object) -> object:
    views = _views.get()
    if views is not None and isinstance(value, np.ndarray) and not hasattr(value, "aval"):
        # One view for each array, which stays alive so that its id is not reused.
        _, value = views.setdefault(id(value), (value, value.view()))
    return convert(value)
