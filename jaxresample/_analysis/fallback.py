"""Finds a way to run the user's code: on the device, in float32 if it must, or on the host."""

import re
from collections.abc import Callable, Hashable

import jax

from jaxresample._arrays import Sample, Tree
from jaxresample._engine import Engine
from jaxresample._errors import advise

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_OF_THE_DEVICE = re.compile(r"\b(mesh|sharding|devices|device transfer)\b", re.IGNORECASE)
_OF_TYPES = re.compile(r"dtype|float(32|64)|\bf(32|64)\b|double", re.IGNORECASE)


def evaluate_anywhere(
    engine: Engine,
    name: str,
    on_device: Callable[[Sample], Tree] | None,
    data: Sample,
    on_host: Callable[[], Tree],
    remedy: str,
    identity: Hashable = None,
    untraceable: Exception | None = None,
) -> tuple[Tree, bool]:
    """Return the value, and whether it came from the host.

    Only a failure to trace moves code to the host. If it fails there too, it has a real bug, and
    raises its own error.
    """
    if on_device is None:
        if engine.traced:
            raise TypeError(
                f"{name} runs on the host, so it cannot be used under jit, grad or vmap. Write it "
                "with jax.numpy, or make this call outside the transformation."
            )
        with engine.precision():
            return on_host(), True
    if (cause := untraceable) is None:
        try:
            # As an argument the data are abstract. Captured, NumPy code could read them.
            run = engine.stage(on_device, data, name=identity)
        except Exception as error:
            if engine.traced or is_of_the_machine(error):
                raise
            cause = error
        else:
            return engine.fetch(run()), False
    try:
        with engine.precision():
            value = on_host()
    except Exception:
        if untraceable or isinstance(cause, _TRACING_ERRORS):
            raise
        raise cause from None
    reason = next(iter(str(cause).splitlines()), "")
    advise(
        f"JAX cannot trace {name} ({type(cause).__name__}: {reason}), so it runs on the host, one "
        f"resample at a time. Write it with jax.numpy for speed{remedy}."
    )
    return value, True


def is_of_the_machine(error: Exception) -> bool:
    """Whether the devices, the mesh or the memory are at fault, and not the statistic."""
    if isinstance(error, jax.errors.JaxRuntimeError | MemoryError):
        return True
    described = f"{type(error).__name__.removesuffix('TypeError')} {error}"
    return not isinstance(error, _TRACING_ERRORS) and bool(_OF_THE_DEVICE.search(described))


def is_about_types(error: Exception) -> bool:
    """Whether float32 data might cure it, as for a float32 network or a loop's float32 start."""
    return not isinstance(error, (*_TRACING_ERRORS, Warning)) and bool(_OF_TYPES.search(str(error)))
