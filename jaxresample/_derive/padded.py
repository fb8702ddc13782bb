"""Forms that serve every size up to a capacity.

A function is derived once, at the capacity, and the numbers that came from ``len(x)`` become
inputs. Its own trace at each size then gives their values, so no formula need be guessed.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._derive.derivation import Derivation, cached_outcome
from jaxresample._derive.sizes import UNKNOWN, Number, Owner, Sizes, link_to
from jaxresample._derive.steps import Body, Underivable


@dataclass(frozen=True, eq=False)
class GivenSizes(Sizes):
    """Gives the numbers from an input of the form."""

    slots: dict[tuple[float, float], int]
    """Each number's place among ``numbers``, by its values in the two traces."""
    numbers: Sequence[jax.Array] = ()

    def input_lengths(self) -> list[int]:
        return [len(self.slots)]

    def given(self, *numbers: jax.Array) -> Sizes:
        return replace(self, numbers=numbers)

    def follow(
        self, owner: Owner, read: Callable[[Owner], float], totals: Sequence[Array]
    ) -> Number:
        own, other = (float(read(each)) for each in (owner, owner.counterparts[0]))
        return read(owner) if own == other else self.numbers[0][self.slots[own, other]]


class PaddedDerivation(Derivation):
    """A derivation of padded samples. Its ``totals`` are a second size, which shows what moves."""

    @classmethod
    def of(cls, derivation: Derivation, rows: tuple[int, ...]) -> "PaddedDerivation":
        other = tuple(3 * min(rows) // 4 - 1 - 2 * at for at in range(len(rows)))
        function, samples = derivation.function, derivation.resized(rows)
        return cls(function, samples, derivation.traces, False, other, pooled=derivation.pooled)

    @property
    def key(self) -> Hashable:
        return "padded", super().key

    def numbers_for(self, derivation: Derivation) -> np.ndarray:
        """Return the input that makes the forms compute the function at a derivation's size."""
        body, actual = self.steps_at(self.rows), derivation.steps
        link_to(body, actual)
        own, other, slots = self._numbers()
        wanted = _numbers(actual)
        numbers = np.zeros(len(slots), derivation.dtype)
        moving = own != other
        places = [slots[pair] for pair in zip(own[moving], other[moving], strict=True)]
        numbers[places] = wanted[moving]
        found = own.copy()
        found[moving] = numbers[places]
        # A fraction may be rounded to the data's precision, and a count may not.
        rounded = np.where(moving & (wanted % 1 != 0), wanted.astype(derivation.dtype), wanted)
        captured = [[x.aval for x in each.inputs[: len(self.captured)]] for each in (body, actual)]
        if not np.array_equal(found, rounded) or captured[0] != captured[1]:
            raise Underivable(f"the function {UNKNOWN}")
        return numbers

    def _numbers(self) -> tuple[np.ndarray, np.ndarray, dict[tuple[float, float], int]]:
        """Return the numbers of both traces, and a slot for each pair of them that differs."""

        def find() -> tuple[np.ndarray, np.ndarray, dict[tuple[float, float], int]]:
            body = self.steps_at(self.rows)
            link_to(body, second := self.steps_at(self.totals or self.rows))
            own, other = _numbers(body), _numbers(second)
            pairs = dict.fromkeys(zip(own[own != other], other[own != other], strict=True))
            return own, other, {pair: at for at, pair in enumerate(pairs)}

        return cached_outcome(("numbers", self.key), find)

    def _with_sizes(self) -> tuple[Body, Sizes]:
        return super()._with_sizes()[0], GivenSizes(self._numbers()[2])

    def _totals(self, found: list[jax.Array]) -> list[jax.Array]:
        return found

    def _require_same_arrays(self, captured: Sequence[Array]) -> None:
        """Accept any, since their values come from the trace at the true size."""


def _numbers(body: Body) -> np.ndarray:
    """Return every single number that `Sizes.follow` could be asked for."""

    def each_one(body: Body) -> Iterator[float]:
        for value in (*body.outputs, *(each for step in body.steps for each in step.inputs)):
            yield from value.shape
            if value.constant is not None and not value.shape and value.dtype.kind in "biuf":
                yield value.constant
        for step in body.steps:
            if step.kind == "sorted" and step.name == "slice":
                axis = step.inputs[0].sorted_axis
                yield from (step.params[end][axis] for end in ("start_indices", "limit_indices"))
            for inner in step.bodies:
                yield from each_one(inner)

    largest = float(np.finfo(np.float32).max)
    return np.nan_to_num(np.array(list(each_one(body)), float), nan=largest / 2, posinf=largest)
