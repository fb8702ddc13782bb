"""Statistics that the user writes: as a plain function, with weights, or from means."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import (
    Array,
    PyTree,
    Sample,
    as_table,
    float_type,
    from_table,
    is_traced,
    namespace,
    row_count,
    take,
)
from jaxresample._data.encodings import decoded
from jaxresample._data.options import engine_for
from jaxresample._data.static import hiding_static
from jaxresample._jaxpr.graph import rewritten
from jaxresample._jaxpr.rounding import EXACT_CANCELLATION
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import Statistic, Weigher
from jaxresample._statistics.keys import asks_for_key, key_argument, lacks_positional_key
from jaxresample._statistics.means import Centre, Combine, OfMeans


def name_of(function: object) -> str:
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__)
    return "statistic" if name == "<lambda>" else name


@dataclass(frozen=True, eq=False, repr=False)
class _OfFunction(Statistic):
    """The user's function, and what it is given beside the data."""

    name: str
    function: Callable[..., PyTree]
    args: tuple[object, ...] = ()
    one_sample: bool = True
    key: Array | None = field(default=None, kw_only=True)

    is_users = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "takes_key", asks_for_key(self.function))

    def jumps_on_rounding(self, data: Sample) -> bool:
        return True

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, args=args, one_sample=paired)

    def with_key(self, key: Array) -> Statistic:
        # Binding it again drops any trace that holds the old key.
        return replace(self, key=key).bind(self.args, self.one_sample) if self.takes_key else self

    def _value(self, *values: object, **named: object) -> PyTree:
        try:
            return hiding_static(self.function(*values, **named, **key_argument(self.key)))
        except TypeError as error:
            if lacks_positional_key(self.function, len(values)):
                error.add_note("jaxresample: to be given a key, write def f(x, *, key).")
            raise


@dataclass(frozen=True, eq=False, repr=False)
class Plain(_OfFunction):
    """A function that runs as it is written."""

    arity: int | None = None
    paired: bool | None = None
    usually_paired: bool | None = None

    form = "rows"

    def evaluate(self, data: Sample) -> PyTree:
        return self._value(*decoded(data), *self.args)

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        return "rows", "it is wrapped in jrs.verbatim"


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(_OfFunction):
    takes_counts = False

    def evaluate(self, data: Sample) -> PyTree:
        ones = [namespace(data).ones(row_count(each), float_type(each)) for each in data]
        return self.weigher(data)(ones)

    def weigher(self, data: Sample) -> Weigher:
        def weigh(weights: Sequence[jax.Array]) -> PyTree:
            counts = weights[0] if self.one_sample else tuple(weights)
            position = _weights_position(self.function, len(data))
            values = [*decoded(data), *self.args]
            if position is None or position > len(values):
                return self._value(*values, weights=counts)
            return self._value(*values[:position], counts, *values[position:])

        return weigh

    def takes_weights_from(self, parts: Sequence[PlannedSample]) -> bool:
        # The function was promised its own sample's rows, not a pool of several.
        return super().takes_weights_from(parts) and not any(part.pooled for part in parts)


def _weights_position(function: Callable[..., PyTree], after_data: int) -> int | None:
    """Where a parameter called ``weights`` stands, or None if it must be passed by name."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return after_data
    if "weights" not in parameters:
        return after_data
    by_name = parameters["weights"].kind is inspect.Parameter.KEYWORD_ONLY
    return None if by_name else list(parameters).index("weights")


@dataclass(frozen=True, eq=False, repr=False)
class FromMeans(OfMeans):
    name: str
    features: Callable[..., PyTree]
    combine: Callable[[PyTree], PyTree]
    args: tuple[object, ...] = ()

    smooth = None
    takes_powers = False
    is_users = True

    def expand(self, data: Sample, centre: Centre) -> tuple[PyTree, Combine]:
        features, xp = self._features(data), namespace(data)
        table = as_table(features)
        pivot = centre(table)
        combine = self.combine if xp is np else rewritten(self.combine, EXACT_CANCELLATION)
        return table - pivot[None], lambda means, _: combine(
            from_table(xp.asarray(pivot + means), features)
        )

    def jumps_on_rounding(self, data: Sample) -> bool:
        return True

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, args=args)

    def check(self, data: Sample) -> None:
        """Refuse features that look across rows: they would be frozen at their sample values."""
        engine = replace(engine_for(float_type(data)), eager=True)
        if engine.traced or is_traced(data):
            return
        rows, half = engine.put(data), np.arange(0, row_count(data), 2)

        def features_of_half() -> tuple[Array, Array]:
            of_all, of_half = (as_table(self._features(x)) for x in (rows, take(rows, half)))
            return take(of_all, half), of_half

        try:
            among_all, on_their_own = engine.fetch(engine.call(features_of_half))
        except (TypeError, ValueError, IndexError):
            return  # The first real evaluation reports it, or moves to the host.
        scale = np.nan_to_num(np.abs(among_all), posinf=0).max(axis=0)
        slack = np.sqrt(np.finfo(among_all.dtype).eps) * scale
        if not np.all(np.isclose(among_all, on_their_own, rtol=0, atol=slack, equal_nan=True)):
            raise ValueError(
                "from_means needs features that act row by row, but these change when other rows "
                "are removed. Move anything like x.mean() into combine: for a variance, use "
                "features (x, x**2) and combine m[1] - m[0]**2."
            )

    def _features(self, data: Sample) -> PyTree:
        features = self.features(*decoded(data), *self.args)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(features)]
        if not shapes or any(shape[:1] != (row_count(data),) for shape in shapes):
            raise ValueError(
                f"features must return {row_count(data)} rows along axis 0, not shapes {shapes}. "
                "Return a tuple of columns, or stack them with axis=-1."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(float_type(data)), features)


def require_function(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}.")


def weighted(function: Callable[..., PyTree]) -> Statistic:
    """Mark ``function(*data, weights)`` as a statistic that takes counts for the rows.

    The counts are all ones for the sample itself, and a tuple of arrays for independent samples.
    Take the number of rows from ``weights.sum()``, and never from ``len(x)``.

    Parameters
    ----------
    function
        A function of the data and then ``weights``.

    Returns
    -------
    statistic
        To pass to any method, or to call with ``weights=``.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxresample as jrs
    >>> mean = jrs.weighted(lambda x, weights: jnp.average(x, weights=weights))
    >>> float(mean([1, 4], weights=[2, 1]))
    2.0
    """
    require_function(function, "function")
    if isinstance(function, Statistic) and function.has_weights:
        return function
    return Weighted(name_of(function), function)


def from_means(features: Callable[..., PyTree], combine: Callable[[PyTree], PyTree]) -> Statistic:
    """Build the statistic ``combine(mean over rows of features(*data))``.

    Parameters
    ----------
    features
        Acts row by row, and returns an array, or a tuple or dict of them, with rows along axis 0.
    combine
        Maps the features' means, in the same structure, to the statistic.

    Returns
    -------
    statistic
        To pass to `bootstrap` or any other method.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxresample as jrs
    >>> geometric_mean = jrs.from_means(jnp.log, jnp.exp)
    >>> round(float(geometric_mean([2, 8])), 6)
    4.0
    """
    require_function(features, "features")
    require_function(combine, "combine")
    return FromMeans("statistic", features, lambda means: hiding_static(combine(means)))
