"""Forms that serve every size up to a capacity.

A function is derived once, at the capacity, and the numbers that came from ``len(x)`` become
inputs. Its own trace at each size then gives their values, so no law need be guessed.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxresample._arrays import Array
from jaxresample._derive.forms import Reading, remembered
from jaxresample._derive.sizes import UNKNOWN, FixedSizes, Sizes
from jaxresample._derive.steps import Body, Underivable
from jaxresample._derive.tags import sorted_axis


@dataclass(frozen=True, eq=False)
class GivenSizes(Sizes):
    slots: dict[tuple[float, float], int]
    """Each number's place among ``numbers``, by its values in the template's two traces."""
    numbers: Array = None

    def given(self, *numbers: Array) -> Sizes:
        return replace(self, numbers=numbers[0])

    def follow(self, owner: Any, read: Callable[[Any], Any], totals: Sequence[Array]) -> Any:
        own, other = (float(read(each)) for each in (owner, owner.twins[0]))
        return read(owner) if own == other else self.numbers[self.slots[own, other]]


class Template(Reading):
    """A reading of padded samples. Its ``totals`` are a second size, which shows what moves."""

    @classmethod
    def of(cls, reading: Reading, rows: tuple[int, ...]) -> "Template":
        other = tuple(3 * min(rows) // 4 - 1 - 2 * at for at in range(len(rows)))
        return cls(
            reading.function,
            reading.resized(rows),
            reading.traces,
            False,
            other,
            True,
            reading.pooled,
        )

    @property
    def key(self) -> Hashable:
        return "template", super().key

    def numbers_for(self, reading: Reading) -> np.ndarray:
        """What the forms need, to compute the function at the reading's own size."""
        body, twin = self.read(self.rows), reading.steps
        FixedSizes(body, twin)
        own, other, slots = self._numbers()
        wanted = _numbers(twin)
        numbers = np.zeros(self._extra[0].shape, reading.dtype)
        moving = own != other
        places = [slots[pair] for pair in zip(own[moving], other[moving], strict=True)]
        numbers[places] = wanted[moving]
        found = own.copy()
        found[moving] = numbers[places]
        # A fraction may be rounded to the data's precision, and a count may not.
        rounded = np.where(moving & (wanted % 1 != 0), wanted.astype(reading.dtype), wanted)
        captured = [[x.aval for x in each.inputs[: len(self.captured)]] for each in (body, twin)]
        if not np.array_equal(found, rounded) or captured[0] != captured[1]:
            raise Underivable(f"the function {UNKNOWN}")
        return numbers

    def _numbers(self) -> tuple[np.ndarray, np.ndarray, dict[tuple[float, float], int]]:
        def find() -> tuple[np.ndarray, np.ndarray, dict[tuple[float, float], int]]:
            body = self.read(self.rows)
            FixedSizes(body, twin := self.read(self.totals or self.rows))
            own, other = _numbers(body), _numbers(twin)
            pairs = dict.fromkeys(zip(own[own != other], other[own != other], strict=True))
            return own, other, {pair: at for at, pair in enumerate(pairs)}

        return remembered(("numbers", self.key), find)

    def _with_sizes(self) -> tuple[Body, Sizes]:
        return super()._with_sizes()[0], GivenSizes(self._numbers()[2])

    def _totals(self, found: list[Array]) -> list[Array]:
        return found

    def _require_same_arrays(self, captured: Sequence[Array]) -> None:
        """Their values come from the trace at the true size."""

    @property
    def _extra(self) -> list[Any]:
        return [self._float(len(self._numbers()[2]))]


def _numbers(body: Body) -> np.ndarray:
    """Every single number in it that `Sizes.follow` could be asked for."""

    def each_one(body: Body) -> Iterator[Any]:
        for value in (*body.outputs, *(each for step in body.steps for each in step.inputs)):
            yield from value.shape
            if value.constant is not None and not value.shape and value.dtype.kind in "biuf":
                yield value.constant
        for step in body.steps:
            if step.kind == "sorted" and step.name == "slice":
                axis = sorted_axis(step.inputs[0])
                yield from (step.params[end][axis] for end in ("start_indices", "limit_indices"))
            for inner in step.bodies:
                yield from each_one(inner)

    largest = float(np.finfo(np.float32).max)
    return np.nan_to_num(np.array(list(each_one(body)), float), nan=largest / 2, posinf=largest)
