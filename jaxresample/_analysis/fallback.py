"""Moves code that JAX cannot trace to the host."""

from collections.abc import Callable, Hashable

import jax

from jaxresample._arrays import Sample, Tree
from jaxresample._engine import Engine
from jaxresample._errors import advise

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def evaluate_anywhere(
    engine: Engine,
    name: str,
    on_device: Callable[[Sample], Tree] | None,
    data: Sample,
    on_host: Callable[[], Tree],
    remedy: str,
    identity: Hashable = None,
) -> tuple[Tree, bool]:
    """Return the value, and whether it came from the host.

    Code that fails there too has a real bug, and raises its own error.
    """
    if on_device is None:
        if engine.traced:
            raise TypeError(
                f"{name} runs on the host, so it cannot be used under jit, grad or vmap. Write it "
                "with jax.numpy, or make this call outside the transformation."
            )
        with engine.precision():
            return on_host(), True
    try:
        # As an argument the data are abstract. Captured, NumPy code could read them.
        return engine.fetch(engine.call(on_device, data, name=identity)), False
    except Exception as error:
        if engine.traced:
            raise
        cause = error
    try:
        with engine.precision():
            value = on_host()
    except Exception:
        if isinstance(cause, _TRACING_ERRORS):
            raise
        raise cause from None
    reason = next(iter(str(cause).splitlines()), "")
    advise(
        f"JAX cannot trace {name} ({type(cause).__name__}: {reason}), so it runs on the host, one "
        f"resample at a time. Write it with jax.numpy for speed{remedy}."
    )
    return value, True
