"""The interface between a statistic and the methods."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, is_traced, row_count
from jaxresample._engine.settings import with_own_settings
from jaxresample._inputs.arguments import engine_for
from jaxresample._inputs.columns import read_array
from jaxresample._inputs.data import Data, names_of
from jaxresample._inputs.order import as_given
from jaxresample._inputs.source import Source
from jaxresample._plans.base import Part, as_counts

Route: TypeAlias = Callable[[Array], Tree]
"""Maps a replicate number to the statistic's value."""

Weigher: TypeAlias = Callable[[Sequence[Array]], Tree]
"""Maps one array of weights for each sample to the statistic's value."""

_STEPS_FOR_WEIGHTS = 8  # For each row, beside one for a sum.


class LacksWeights(TypeError):
    """A method needs a form that the statistic does not have."""


@dataclass(frozen=True)
class Unsure:
    """A route that gives NaN where its sums lose their digits, for `careful_route` to decide."""

    route: Route

    def __call__(self, number: Array) -> Tree:
        return self.route(number)


class Fit(NamedTuple):
    """How a statistic runs on padded samples."""

    identity: Hashable
    values: Tree
    """Whatever differs between sizes, which becomes an argument of the program."""
    bind: Callable[[Tree], "Statistic"]
    work: Callable[[int], int]
    """Maps the true rows to a replicate's steps."""


class Statistic:
    """A function of data, and what the methods may assume about it."""

    name: str
    arity: int | None = None
    """How many data arguments it takes, if known."""
    paired: bool | None = None
    """The pairing that it requires, if any."""
    usually_paired: bool | None = None
    """The pairing to assume if the caller states none."""
    smooth: bool | None = None
    """Whether the jackknife suits it, if known."""
    form: str = "weights"
    """The best one that it is written in: "sums", "weights", "rows" or "host"."""
    takes_counts: bool = True
    """Whether weights are counts to it, so that shares must be rescaled."""
    grid: tuple[float, ...] | None = None
    """Where its values lie along an axis, if it is a curve."""
    is_users: bool = False
    """Whether it is plain code that gets its data as given, and so may take more than floats."""
    finish: Callable[[Tree], Tree] | None = None
    """Python that the host applies to whatever `route` returns."""

    @property
    def has_weights(self) -> bool:
        return self.form in ("sums", "weights")

    @property
    def identity(self) -> Hashable:
        """Equal for statistics that compute the same; None if it runs code that could change."""
        return None

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        """The same, for data of these types, and resamples of ``totals`` rows if they differ."""
        return self.identity

    def evaluate(self, data: Sample) -> Tree:
        """The value with every row counted once."""
        ones = [jnp.ones_like(jax.tree.leaves(x)[0], shape=row_count(x)) for x in data]
        return self.weigher(data)(ones[:1] if self.paired else ones)

    def evaluate_plainly(self, data: Sample) -> Tree:
        """`evaluate`, in steps from which a sums form can be derived, if it has one."""
        return self.evaluate(data)

    def weigher(self, data: Sample) -> Weigher:
        """Do the work that no weights affect, and return the rest."""
        raise self.lacks_weights(self.best_form(data)[1])

    def weigher_at_full_size(self, data: Sample) -> Weigher:
        """The same, for weights that add up to each sample's rows."""
        return self.weigher(data)

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        """The form that `explain` reports, and what bars a better one."""
        return self.form, None if self.form == "sums" else "it is written with weights"

    def lacks_weights(self, reason: str | None) -> TypeError:
        by_host = "For whole weights, as of unequal clusters or Poisson, jrs.on_host also works. "
        return LacksWeights(
            f"This needs weights for the rows, and {self.name} cannot take them: {reason}. "
            "Rewrite that step, or take the weights yourself with jrs.weighted(lambda x, weights: "
            f"...). {'' if self.finish else by_host}"
            "If the step is inside one of jrs.stats, pass that alone, and map() its result."
        )

    def route(self, parts: Sequence[Part]) -> Route:
        """The fastest way from a replicate number to the value."""
        if self.takes_weights_from(parts) or not all(part.plan.gives_data for part in parts):
            weigh = self.weigher(arguments_of(parts))
            return lambda number: weigh([part.weights(number) for part in parts])
        return lambda number: self.evaluate(resampled(parts, number))

    def careful_route(self, parts: Sequence[Part]) -> Route:
        """With no shortcut: each resample on its own."""
        if all(part.plan.gives_data for part in parts):
            return lambda number: self.evaluate(resampled(parts, number))
        return Statistic.route(self, parts)

    def separate_routes(self, parts: Sequence[Part]) -> list[Route]:
        """A route for each part, as a sample of its own."""
        return [self.route([part]) for part in parts]

    def takes_weights_from(self, parts: Sequence[Part]) -> bool:
        return self.has_weights and all(part.plan.gives_weights for part in parts)

    def has_linear_jackknife(self, data: Sample) -> bool:
        """Whether leaving out each row in turn costs O(n) in all."""
        return False

    def minds_rounding(self, data: Sample) -> bool:
        """Whether it might jump where NumPy and XLA round differently, as ``x / 10 > 0.3`` does."""
        return False

    def is_cheap(self, data: Sample) -> bool:
        """Whether a replicate is likely to cost the same however much padding there is."""
        return self.has_linear_jackknife(data)

    def fit(
        self, data: Sample, capacity: int, totals: Sequence[int | None] = (), pooled: bool = False
    ) -> Fit | None:
        """None unless it ignores rows of weight zero. ``totals`` are the resamples' sizes."""
        if not (self.has_weights and self.takes_counts) or self.finish:
            return None
        steps = 1 if self.is_cheap(data) else _STEPS_FOR_WEIGHTS
        return Fit(self.identity, None, lambda _: self, lambda rows: steps * rows)

    def bind(self, args: tuple[Any, ...], paired: bool) -> "Statistic":
        """Fix the extra arguments and the pairing of one call."""
        if args:
            raise TypeError(
                f"{self.name} takes no args. Remove args=, or call it from your own function."
            )
        return self

    def read(self, source: Source) -> Data:
        """The data of a built-in."""
        return source.floats()

    def reader_of_pieces(self) -> Callable[[Source], Data]:
        """`read`, for the pieces of one sample in turn."""
        return self.read

    def check(self, data: Sample) -> None:
        """Refuse data that it cannot use. Shapes are known; values may be traced."""

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        """Names for its values, given each argument's column names."""
        return ()

    def require_arity(self, count: int) -> None:
        if self.arity not in (None, count):
            hint = " To compare two samples, use jrs.stats.difference." if self.arity == 1 else ""
            raise TypeError(f"{self.name} takes {self.arity} data argument(s), not {count}.{hint}")

    @with_own_settings
    def __call__(self, *data: Any, weights: Any = None) -> Tree:
        """Evaluate it as an ordinary function, optionally with counts for the rows.

        Weights that total less than the number of rows that have any are taken as shares.
        """
        self.require_arity(len(data))
        paired = self.paired
        if paired is None:
            paired = len(data) == 1 or not (weights is None or isinstance(weights, tuple))
        checked = self.read(Source(data, names_of(data), paired, "propagate", least_rows=1))
        statistic, engine = self.bind((), paired), engine_for(checked.dtype)
        statistic.check(checked.arguments)
        arguments = engine.put(checked.arguments)
        if weights is None:
            value = engine.call(lambda: statistic.evaluate(arguments))
        else:
            counts = engine.put(_read_weights(weights, checked.sizes, checked.dtype))
            scale = as_counts if self.takes_counts else lambda each: each
            value = engine.call(lambda: statistic.weigher(arguments)(list(map(scale, counts))))
        return as_given(jax.tree.map(lambda leaf: leaf[()], engine.fetch(value)))

    def __repr__(self) -> str:
        return f"<statistic {self.name}>"


def arguments_of(parts: Sequence[Part]) -> Sample:
    return tuple(argument for part in parts for argument in part.sample)


def resampled(parts: Sequence[Part], number: Array) -> Sample:
    return tuple(argument for part in parts for argument in part.resample(number))


def _read_weights(weights: Any, sizes: tuple[int, ...], dtype: Any) -> list[Array]:
    several = len(sizes) > 1 and isinstance(weights, tuple)
    arrays = [read_array(each, "weights")[0] for each in (weights if several else [weights])]
    if [array.shape for array in arrays] != [(size,) for size in sizes]:
        raise ValueError(
            f"weights must give one number a row: lengths {sizes}, as a tuple of arrays for "
            f"independent samples. They have shapes {[np.shape(array) for array in arrays]}."
        )
    return [array if is_traced(array) else array.astype(dtype) for array in arrays]
