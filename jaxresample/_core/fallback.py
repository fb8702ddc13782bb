"""Evaluates the user's code once: compiled if it can be, and otherwise in Python."""

from collections.abc import Callable, Hashable

import jax

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._base.errors import advise, first_line
from jaxresample._data.encodings import NeedsPython, NotANumber
from jaxresample._engine import Engine, is_tracing
from jaxresample._engine.device_memory import is_exhaustion

TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_IN_PLAIN_WORDS: dict[type | tuple[type, ...], str] = {
    jax.errors.TracerArrayConversionError: "it hands the data to NumPy or another library",
    jax.errors.NonConcreteBooleanIndexError: "it selects rows by a condition",
    TRACING_ERRORS: "it needs the data's values, as `if`, float() and np.unique do",
}


def evaluate_anywhere(
    engine: Engine,
    name: str,
    on_device: Callable[[Sample], PyTree] | None,
    data: Sample,
    on_host: Callable[[], PyTree],
    remedy: str,
    identity: Hashable = None,
    why_in_python: str | None = None,
) -> tuple[PyTree, bool]:
    """Return the value, and whether it came from Python.

    The reading was chosen on one sample. Another group, or a standard error computed beside the
    statistic, may still fail to trace.
    """
    if on_device is None:
        refuse_python(name)
        with engine.precision():
            return on_host(), True
    cause = None
    if why_in_python is None:
        try:
            # As an argument the data are abstract. Captured, NumPy code could read them.
            run = engine.stage(on_device, data, name=identity)
        except Exception as error:
            if engine.traced or is_of_the_machine(error):
                raise
            cause, why_in_python = error, why_untraceable(error)
        else:
            return engine.fetch(run()), False
    try:
        with engine.precision():
            value = on_host()
    except Exception:
        if cause is None or isinstance(cause, (*TRACING_ERRORS, AttributeError)):
            raise
        raise cause from None
    advise(
        f"JAX cannot trace {name} ({why_in_python}), so it runs in plain Python. "
        f"Write it with jax.numpy for speed{remedy}."
    )
    return value, True


def refuse_python(name: str) -> None:
    if is_tracing():
        raise TypeError(
            f"{name} runs in plain Python, so it cannot be used under jit, grad or vmap. Write it "
            "with jax.numpy, or make this call outside the transformation."
        )


def why_untraceable(error: Exception) -> str:
    for kind, words in _IN_PLAIN_WORDS.items():
        if isinstance(error, kind):
            return words
    if isinstance(error, AttributeError) and isinstance(error.obj, jax.core.Tracer):
        return f"an array has no .{error.name}"
    if isinstance(error, NotANumber):
        return "it computes with text, dates or other objects"
    return str(error).rstrip(".") if isinstance(error, NeedsPython) else first_line(error)


def is_of_the_machine(error: Exception) -> bool:
    """Whether the devices, the mesh or the memory are at fault, and not the statistic."""
    return isinstance(error, jax.errors.JaxRuntimeError | MemoryError) or is_exhaustion(error)
