"""The values that the rules compute with, and the two ways in which a rule can decline."""

import contextvars
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, along_rows


class Refusal(TypeError):
    """The code did something that is not listed. The message says what, and any cure."""


@dataclass
class Ledger:
    """What one trace has met."""

    errors: list[Exception] = field(default_factory=list)
    """Kept here, since the user's code may catch them and go on."""
    deferrals: list[jax.Array] = field(default_factory=list)
    steps: int = 0


LEDGER: contextvars.ContextVar[Ledger] = contextvars.ContextVar("ledger")


def refuse(what: str, cure: str = "") -> NoReturn:
    """Keep the whole function on the host."""
    error = Refusal(f"{what}; {cure}" if cure else what)
    LEDGER.get(Ledger()).errors.append(error)
    raise error


def defer(where: Array, mask: jax.Array | None = None) -> None:
    """Leave this resample to the real function, if ``where`` holds in any row of the mask."""
    flags = jnp.asarray(where if mask is None else where & along_rows(mask, where))
    LEDGER.get().deferrals.append(flags.any() if flags.ndim else flags)


@dataclass(frozen=True, eq=False)
class Value:
    """An array, or with a mask the selection of those rows from it."""

    array: Any
    mask: jax.Array | None = None
    exact: bool = False
    """Whether it holds data or constants as they are, which JAX cannot have rounded otherwise."""
    summed: bool = False
    """Whether it comes from a sum of floats, whose last digits follow the order of the terms."""

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biu" and self.dtype != np.float64:
            refuse(f"it computes in {self.dtype}", "convert with astype(float)")

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def ndim(self) -> int:
        return self.array.ndim

    @property
    def is_rounded(self) -> bool:
        return not self.exact and self.dtype.kind == "f"

    def filled(self, filler: float) -> jax.Array:
        """Return the array, with ``filler`` in the rows that are not selected."""
        if self.mask is None:
            return self.array
        return jnp.where(along_rows(self.mask, self.array), self.array, self.dtype.type(filler))


def value_of(operand: object) -> Value:
    if isinstance(operand, Value):
        return operand
    if isinstance(operand, jax.Array):
        return Value(operand)
    # A subclass, such as a masked array, has a meaning of its own.
    if type(operand) is np.ndarray or isinstance(operand, int | float | np.generic | list | tuple):
        return Value(np.asarray(operand), exact=True)
    refuse(f"it combines the data with a {type(operand).__name__}")


def whole(operand: object) -> Any:
    """Return the array of an operand that must not be a selection."""
    value = value_of(operand)
    if value.mask is not None:
        refuse("selected rows take only element-wise steps and reductions")
    return value.array


def as_float(array: Any) -> Any:
    return array if array.dtype == np.float64 else array.astype(np.float64)


def common_mask(*values: Value) -> jax.Array | None:
    """Return the mask of operands that meet row by row."""
    masks = [value.mask for value in values if value.mask is not None]
    if not masks:
        return None
    rank = max(value.ndim for value in values)
    for value in values:
        has_rows = value.ndim == rank and (value.mask is not None or len(value.array) > 1)
        if has_rows != (value.mask is not None):
            refuse("it combines selected rows with others", "select the same rows of both")
    for other in masks[1:]:
        if other is not masks[0]:
            defer(other != masks[0])
    return masks[0]


LISTED: dict[Callable, Callable[..., Any]] = {}
"""The rule for each of NumPy's functions. Its signature lists the arguments that are traced."""


def listed(*functions: Callable) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def add(rule: Callable[..., Any]) -> Callable[..., Any]:
        LISTED.update(dict.fromkeys(functions, rule))
        return rule

    return add


def list_family(rule: Callable[..., Any], firsts: dict[Callable, object]) -> None:
    """List functions whose rules differ only in a first argument."""
    LISTED.update({name: functools.partial(rule, first) for name, first in firsts.items()})
