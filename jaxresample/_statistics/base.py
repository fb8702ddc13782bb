"""A statistic: a function of data, and the forms in which it can be computed.

Every statistic has the *rows* form, `evaluate`, which says what it means. It may also have a
*weights* form, `weigher`, and its `route` may find a faster way still, such as from *sums*.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, Sample, is_traced, row_count
from jaxresample._data.data import Data, RawData, names_of
from jaxresample._data.encodings import decoded
from jaxresample._data.floats import read_array, refuse_categories
from jaxresample._data.options import engine_for
from jaxresample._data.records import as_record
from jaxresample._data.static import showing_static
from jaxresample._derive.derivation import RowUse
from jaxresample._engine.settings import with_own_settings
from jaxresample._plans.base import PlannedSample, as_counts

Route: TypeAlias = Callable[[PyTree], PyTree]
"""Maps a replicate's number, or whatever else its parts draw from, to the statistic's value."""

Weigher: TypeAlias = Callable[[Sequence[jax.Array]], PyTree]
"""Maps one array of weights for each sample to the statistic's value."""

_STEPS_FOR_WEIGHTS = 8  # For each row, beside one for a sum.


class LacksWeights(TypeError):
    """A method needs a form that the statistic does not have."""

    reason: str | None = None


@dataclass(frozen=True)
class Shortcut:
    """A route that gives NaN where its sums lose their digits. `fallback_route` redoes those."""

    route: Route

    def __call__(self, number: jax.Array) -> PyTree:
        return self.route(number)


class PaddedForm(NamedTuple):
    """How a statistic runs on padded samples."""

    identity: Hashable
    values: PyTree
    """Whatever differs between sizes, which becomes an argument of the program."""
    bind: Callable[[PyTree], "Statistic"]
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
    regresses: bool = False
    """Whether its first argument holds regressors."""
    is_users: bool = False
    """Whether it is plain code that gets its data as given, and so may take more than floats."""
    takes_key: bool = False
    """Whether it draws at random, and so must be given a key by `with_key`."""
    key: Array | None = None
    """The two words of that key."""
    finish: Callable[..., None] | None = None
    """If it runs in plain Python, what makes replicates of whatever `route` returns."""

    @property
    def has_weights(self) -> bool:
        return self.form in ("sums", "weights")

    @property
    def in_python(self) -> bool:
        return self.finish is not None

    @property
    def is_built_in(self) -> bool:
        return self.identity is not None

    # What a compiled program may be cached under.

    @property
    def identity(self) -> Hashable:
        """Equal for statistics that compute the same; None if it runs code that could change."""
        return None

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        """Return its `identity` on data of these types, and resamples of ``totals`` rows."""
        return self.identity

    # Its forms.

    def evaluate(self, data: Sample) -> PyTree:
        """Return the value with every row counted once."""
        ones = [jnp.ones_like(jax.tree.leaves(x)[0], shape=row_count(x)) for x in data]
        return self.weigher(data)(ones[:1] if self.paired else ones)

    def evaluate_plainly(self, data: Sample) -> PyTree:
        """Evaluate it in steps from which a sums form can be derived, if it has one."""
        return self.evaluate(data)

    def weigher(self, data: Sample) -> Weigher:
        """Do the work that no weights affect, and return the function of the weights."""
        raise self.lacks_weights(self.best_form(data)[1])

    def weigher_at_full_size(self, data: Sample) -> Weigher:
        """Return a `weigher` that need only serve weights that add up to each sample's rows."""
        return self.weigher(data)

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        """Return the form that `explain` reports, and what bars a better one."""
        return self.form, None if self.form == "sums" else "it is written with weights"

    def row_use(self, data: Sample) -> RowUse | None:
        """Return what it does with its rows, if it is derived and treats them all alike."""
        return None

    def lacks_weights(self, reason: str | None) -> TypeError:
        by_host = " For whole weights, as of unequal clusters or Poisson, jrs.on_host also works."
        error = LacksWeights(
            f"This needs weights for the rows, and {self.name} cannot take them: {reason}. "
            "Rewrite that step, or take the weights yourself with jrs.weighted(lambda x, weights: "
            f"...).{'' if self.in_python else by_host}"
        )
        error.reason = reason
        return error

    # The choice among them, for given plans.

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        """Return the fastest way from a replicate number to the value."""
        if self.takes_weights_from(parts) or not all(part.plan.gives_data for part in parts):
            weigh = self.weigher(arguments_of(parts))
            return lambda number: weigh([part.weights(number) for part in parts])
        return lambda number: self.evaluate(resampled(parts, number))

    def fallback_route(self, parts: Sequence[PlannedSample]) -> Route:
        """Return a route that takes no shortcut, and so keeps its digits."""
        if all(part.plan.gives_data for part in parts):
            return lambda number: self.evaluate(resampled(parts, number))
        return Statistic.route(self, parts)

    def separate_routes(self, parts: Sequence[PlannedSample]) -> list[Route]:
        """Return a route for each part, as a sample of its own."""
        return [self.route([part]) for part in parts]

    def takes_weights_from(self, parts: Sequence[PlannedSample]) -> bool:
        return self.has_weights and all(part.plan.gives_weights for part in parts)

    # What its work costs.

    def has_linear_jackknife(self, data: Sample) -> bool:
        """Whether leaving out each row in turn costs O(n) in all."""
        return False

    def jumps_on_rounding(self, data: Sample) -> bool:
        """Whether it might jump where NumPy and XLA round differently, as ``x / 10 > 0.3`` does."""
        return False

    def ignores_padding(self, data: Sample) -> bool:
        """Whether a replicate is likely to cost the same however much padding there is."""
        return self.has_linear_jackknife(data)

    def padded(
        self, data: Sample, capacity: int, totals: Sequence[int | None] = (), pooled: bool = False
    ) -> PaddedForm | None:
        """Return its form for padded samples, if any. ``totals`` are the resamples' sizes."""
        if not (self.has_weights and self.takes_counts) or self.in_python:
            return None
        steps = 1 if self.ignores_padding(data) else _STEPS_FOR_WEIGHTS
        return PaddedForm(self.identity, None, lambda _: self, lambda rows: steps * rows)

    # Its arguments.

    def bind(self, args: tuple[object, ...], paired: bool) -> "Statistic":
        """Fix the extra arguments and the pairing of one call."""
        if args:
            raise TypeError(
                f"{self.name} takes no args. Remove args=, or call it from your own function."
            )
        return self

    def with_key(self, key: Array) -> "Statistic":
        """Fix the key that it draws from, if it takes one."""
        return self

    def starting_from(self, estimate: PyTree) -> "Statistic":
        """Return the statistic for the resamples. One that searches can begin at the estimate."""
        return self

    def read(self, source: RawData) -> Data:
        """Read the data of a built-in. The user's own code goes by the table of readings."""
        if self.regresses:
            refuse_categories(source.unlabelled[0])
        return source.floats()

    def reader_of_pieces(self) -> Callable[[RawData], Data]:
        """Return `read` for the pieces of one sample in turn."""
        return self.read

    def check(self, data: Sample) -> None:
        """Refuse data that it cannot use. Shapes are known; values may be traced."""

    def read_and_check(self, data: Sequence[object], paired: bool) -> Data:
        """Take the data of a direct call, in which a NaN propagates and one row is enough."""
        names = names_of(data)
        records = tuple(map(as_record, data, names))
        checked = self.read(RawData(records, names, paired, "propagate", least_rows=1))
        self.check(checked.arguments)
        return checked

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        """Return names for its values, given each argument's column names."""
        return ()

    @with_own_settings
    def __call__(self, *data: object, weights: object = None) -> PyTree:
        """Evaluate it as an ordinary function, optionally with counts for the rows.

        Weights that total less than the number of rows that have any are taken as shares.
        """
        require_arity(self, len(data))
        paired = self.paired
        if paired is None:
            paired = len(data) == 1 or not (weights is None or isinstance(weights, tuple))
        checked = self.read_and_check(data, paired)
        statistic, engine = self.bind((), paired), engine_for(checked.dtype)
        arguments = engine.put(checked.arguments)
        if weights is None:
            value = engine.call(lambda: statistic.evaluate(arguments))
        else:
            counts = engine.put(_read_weights(weights, checked.sizes, checked.dtype))
            scale = as_counts if self.takes_counts else lambda each: each
            value = engine.call(lambda: statistic.weigher(arguments)(list(map(scale, counts))))
        value = decoded(jax.tree.map(lambda leaf: leaf[()], engine.fetch(value)))
        return showing_static(value)

    def __repr__(self) -> str:
        return f"<statistic {self.name}>"


def require_arity(statistic: Statistic, count: int) -> None:
    if (arity := statistic.arity) not in (None, count):
        hint = " To compare two samples, use jrs.stats.difference." if arity == 1 else ""
        raise TypeError(f"{statistic.name} takes {arity} data argument(s), not {count}.{hint}")


def arguments_of(parts: Sequence[PlannedSample]) -> Sample:
    return tuple(argument for part in parts for argument in part.sample)


def resampled(parts: Sequence[PlannedSample], number: jax.Array) -> Sample:
    return tuple(argument for part in parts for argument in part.resample(number))


def _read_weights(weights: object, sizes: tuple[int, ...], dtype: DTypeLike) -> list[Array]:
    given = weights if len(sizes) > 1 and isinstance(weights, tuple) else [weights]
    arrays = [read_array(each, "weights").values for each in given]
    if [array.shape for array in arrays] != [(size,) for size in sizes]:
        raise ValueError(
            f"weights must give one number a row: lengths {sizes}, as a tuple of arrays for "
            f"independent samples. They have shapes {[np.shape(array) for array in arrays]}."
        )
    return [array if is_traced(array) else array.astype(dtype) for array in arrays]
