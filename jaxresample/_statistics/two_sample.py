"""Contrasts of one statistic between two samples."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, divide, namespace, root
from jaxresample._data.static import hiding_static
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import Route, Shortcut, Statistic, Weigher, require_arity
from jaxresample._statistics.built_in import Public, publish
from jaxresample._statistics.host import OnHost
from jaxresample._statistics.means import OfMeans
from jaxresample._statistics.moments import CentralMoments, OfMoments
from jaxresample._statistics.user import Plain
from jaxresample._statistics.wrappers import as_statistic

_SAMPLES = {"a": "The first sample.", "b": "The second sample, with the same columns."}


@dataclass(frozen=True, eq=False, repr=False)
class Contrast(Public):
    """``contrast(each(a), each(b))``, with each sample on the fastest route of ``each``."""

    name: str
    each: Statistic
    contrast: Callable[[PyTree, PyTree], PyTree]
    one_sample: bool = False

    arity = 2
    usually_paired = False

    def __post_init__(self) -> None:
        for attribute in ("smooth", "form", "takes_counts", "is_users"):
            object.__setattr__(self, attribute, getattr(self.each, attribute))

    @property
    def identity(self) -> Hashable:
        return self.each.identity and (self.each.identity, self.contrast, self.one_sample)

    def evaluate(self, data: Sample) -> PyTree:
        return self.contrast(*(self.each.evaluate((argument,)) for argument in data))

    def evaluate_plainly(self, data: Sample) -> PyTree:
        return self.contrast(*(self.each.evaluate_plainly((argument,)) for argument in data))

    def in_a_trace(self, data: Sample) -> PyTree:
        assert isinstance(self.each, Public)
        return self.contrast(*(self.each.in_a_trace((argument,)) for argument in data))

    def weigher(self, data: Sample) -> Weigher:
        first, second = (self.each.weigher((argument,)) for argument in data)
        return lambda weights: self.contrast(first(weights[:1]), second(weights[-1:]))

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        if len(parts) == 1:
            (part,) = parts
            # Paired columns may be averaged apart, since a replicate gives both the same rows.
            if not (isinstance(self.each, OfMeans) and part.plan.gives_weights):
                return super().route(parts)
            parts = [replace(part, sample=(argument,)) for argument in part.sample]
        first, second = self.each.separate_routes(parts)

        def route(number: jax.Array) -> PyTree:
            return self.contrast(first(number), second(number))

        return Shortcut(route) if Shortcut in (type(first), type(second)) else route

    def has_linear_jackknife(self, data: Sample) -> bool:
        separable = not self.one_sample or isinstance(self.each, OfMeans)
        return separable and all(self.each.has_linear_jackknife((x,)) for x in data)

    def jumps_on_rounding(self, data: Sample) -> bool:
        return self.each.jumps_on_rounding(data[:1])

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, each=self.each.bind(args, True), one_sample=paired)

    def check(self, data: Sample) -> None:
        for argument in data:
            self.each.check((argument,))

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return self.each.component_names(columns[:1]) if columns[0] == columns[1] else ()


def _require_same_shapes(first: PyTree, second: PyTree) -> None:
    pair = first, second
    if len({(jax.tree.structure(x), *map(jnp.shape, jax.tree.leaves(x))) for x in pair}) > 1:
        shapes = [jax.tree.map(jnp.shape, value) for value in pair]
        raise ValueError(f"The two samples must have the same columns, but give shapes {shapes}.")


def _subtract(first: PyTree, second: PyTree) -> PyTree:
    _require_same_shapes(first, second)
    return jax.tree.map(lambda a, b: 1.0 * a - b, first, second)


@np.errstate(divide="ignore", invalid="ignore")
def _relative_change(first: PyTree, second: PyTree) -> PyTree:
    _require_same_shapes(first, second)
    return jax.tree.map(lambda a, b: namespace(a, b).divide(1.0 * a, b) - 1, first, second)


def _scatter(moments: CentralMoments) -> PyTree:
    """Return the mean, the sum of squares about it, and its degrees of freedom."""
    freedom = jnp.full_like(moments.mean, moments.n - 1)
    return moments.mean, moments.variance * moments.n, freedom


def _cohen(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(
        lambda gap, squares, freedom: gap / root(divide(squares, freedom)),
        _subtract(first[0], second[0]),
        *jax.tree.map(jnp.add, first[1:], second[1:]),
    )


def _welch(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(
        lambda gap, one, other: gap / root(one + other),
        _subtract(first[0], second[0]),
        first[1],
        second[1],
    )


def difference(statistic: Callable[..., PyTree]) -> Statistic:
    """Make the statistic that gives a difference between two samples.

    The samples are independent unless the method is given ``paired=True``.

    Parameters
    ----------
    statistic : callable
        A statistic of one sample: a built-in or your own function.

    Returns
    -------
    statistic
        It takes ``(a, b)``, and gives ``statistic(a) - statistic(b)``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> float(jrs.stats.difference(jrs.stats.mean)([4, 6], [3, 4, 5]))
    1.0
    """
    return _contrast_of(as_statistic(statistic), "difference", _subtract)


def lift(statistic: Callable[..., PyTree]) -> Statistic:
    """Make the statistic that gives a relative change between two samples.

    The samples are independent unless the method is given ``paired=True``.

    Parameters
    ----------
    statistic : callable
        A statistic of one sample: a built-in or your own function.

    Returns
    -------
    statistic
        It takes ``(a, b)``, and gives ``statistic(a) / statistic(b) - 1``.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> float(jrs.stats.lift(jrs.stats.mean)([4, 6], [3, 4, 5]))
    0.25
    """
    return _contrast_of(as_statistic(statistic), "lift", _relative_change)


def _contrast_of(
    each: Statistic, word: str, contrast: Callable[[PyTree, PyTree], PyTree]
) -> Statistic:
    require_arity(each, 1)
    if each.takes_key:
        raise TypeError(
            f"{each.name} takes a key, and jrs.stats.{word} cannot tell whether the samples should "
            "share it. Write a function of both, (a, b, *, key), that splits the key or does not."
        )
    if isinstance(each, OnHost):
        return replace(each, inner=_contrast_of(each.inner, word, contrast))
    name = f"{word} of {each.name}"
    if not isinstance(each, Plain):
        made = Contrast(name, each, contrast)
        return publish(made, f"Return the {name}.", _SAMPLES, f"As for {each.name}.")
    function = each.function

    def of_both(first: PyTree, second: PyTree, *args: object) -> PyTree:
        return contrast(*(hiding_static(function(each, *args)) for each in (first, second)))

    return replace(each, name=name, function=of_both, arity=2, paired=None, usually_paired=False)


cohens_d = publish(
    Contrast("cohens_d", OfMoments("cohens_d", 2, _scatter), _cohen),
    "Return the difference of two means, over the root of their pooled unbiased variance.",
    _SAMPLES,
    "One for each column.",
    example=("[2, 4, 6], [1, 3, 5]", 0.5),
    reference="Cohen (1988), Statistical Power Analysis for the Behavioral Sciences.",
)
welch_t = publish(
    Contrast(
        "welch_t", OfMoments("welch_t", 2, lambda m: (m.mean, m.unbiased_variance / m.n)), _welch
    ),
    "Return Welch's t: the difference of two means over its standard error, for unequal variances.",
    _SAMPLES,
    "One for each column.",
    example=("[4, 6], [1, 3]", 2.121),
    reference="Welch (1947), Biometrika 34, 28-35.",
)
