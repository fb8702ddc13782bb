"""Contrasts of one statistic between two samples."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, Tree, divide, namespace, root
from jaxresample._plans.base import Part
from jaxresample._statistics.base import Route, Statistic, Unsure, Weigher
from jaxresample._statistics.host import OnHost
from jaxresample._statistics.means import OfMeans
from jaxresample._statistics.moments import Central, OfMoments, unbiased_variance
from jaxresample._statistics.reading import as_statistic
from jaxresample._statistics.user import Plain


@dataclass(frozen=True, eq=False, repr=False)
class Contrast(Statistic):
    name: str
    each: Statistic
    contrast: Callable[[Tree, Tree], Tree]
    one_sample: bool = False

    arity = 2
    usually_paired = False

    def __post_init__(self) -> None:
        for attribute in ("smooth", "form", "takes_counts", "is_users"):
            object.__setattr__(self, attribute, getattr(self.each, attribute))

    @property
    def identity(self) -> Hashable:
        return self.each.identity and (self.each.identity, self.contrast, self.one_sample)

    def evaluate(self, data: Sample) -> Tree:
        return self.contrast(*(self.each.evaluate((argument,)) for argument in data))

    def evaluate_plainly(self, data: Sample) -> Tree:
        return self.contrast(*(self.each.evaluate_plainly((argument,)) for argument in data))

    def weigher(self, data: Sample) -> Weigher:
        first, second = (self.each.weigher((argument,)) for argument in data)
        return lambda weights: self.contrast(first(weights[:1]), second(weights[-1:]))

    def route(self, parts: Sequence[Part]) -> Route:
        if len(parts) == 1:
            (part,) = parts
            # Paired columns may be averaged apart, since one token gives both the same rows.
            if not (isinstance(self.each, OfMeans) and part.plan.gives_weights):
                return super().route(parts)
            parts = [replace(part, sample=(argument,)) for argument in part.sample]
        first, second = self.each.separate_routes(parts)

        def route(number: Array) -> Tree:
            return self.contrast(first(number), second(number))

        return Unsure(route) if Unsure in (type(first), type(second)) else route

    def has_linear_jackknife(self, data: Sample) -> bool:
        separable = not self.one_sample or isinstance(self.each, OfMeans)
        return separable and all(self.each.has_linear_jackknife((x,)) for x in data)

    def minds_rounding(self, data: Sample) -> bool:
        return self.each.minds_rounding(data[:1])

    def bind(self, args: tuple[Any, ...], paired: bool) -> Statistic:
        return replace(self, each=self.each.bind(args, True), one_sample=paired)

    def check(self, data: Sample) -> None:
        for argument in data:
            self.each.check((argument,))

    def component_names(self, columns: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        return self.each.component_names(columns[:1]) if columns[0] == columns[1] else ()


def _require_same_shapes(first: Tree, second: Tree) -> None:
    shapes = [jax.tree.map(jnp.shape, value) for value in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The two samples must have the same columns, but give shapes {shapes}.")


def _subtract(first: Tree, second: Tree) -> Tree:
    _require_same_shapes(first, second)
    return jax.tree.map(lambda a, b: 1.0 * a - b, first, second)


@np.errstate(divide="ignore", invalid="ignore")
def _relative_change(first: Tree, second: Tree) -> Tree:
    _require_same_shapes(first, second)
    return jax.tree.map(lambda a, b: namespace(a, b).divide(1.0 * a, b) - 1, first, second)


def _scatter(moments: Central) -> Tree:
    """The mean, the sum of squares about it, and its degrees of freedom."""
    freedom = jnp.full_like(moments.mean, moments.count - 1)
    return moments.mean, moments.variance * moments.count, freedom


def _cohen(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(
        lambda gap, squares, freedom: gap / root(divide(squares, freedom)),
        _subtract(first[0], second[0]),
        *jax.tree.map(jnp.add, first[1:], second[1:]),
    )


def _welch(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(
        lambda gap, one, other: gap / root(one + other),
        _subtract(first[0], second[0]),
        first[1],
        second[1],
    )


def difference(statistic: Any) -> Statistic:
    """``statistic(a) - statistic(b)``, for independent samples unless ``paired=True`` is passed."""
    return _contrast_of(as_statistic(statistic), "difference", _subtract)


def lift(statistic: Any) -> Statistic:
    """``statistic(a) / statistic(b) - 1``, for independent samples unless ``paired=True``.

    >>> import jaxresample as jrs
    >>> float(jrs.stats.lift(jrs.stats.mean)([4, 6], [3, 4, 5]))
    0.25
    """
    return _contrast_of(as_statistic(statistic), "lift", _relative_change)


def _contrast_of(each: Statistic, word: str, contrast: Callable[[Tree, Tree], Tree]) -> Statistic:
    each.require_arity(1)
    if isinstance(each, OnHost):
        return OnHost(_contrast_of(each.inner, word, contrast))
    name = f"{word} of {each.name}"
    if not isinstance(each, Plain):
        return Contrast(name, each, contrast)
    function = each.function

    def of_both(first: Tree, second: Tree, *args: Any) -> Tree:
        return contrast(function(first, *args), function(second, *args))

    return replace(each, name=name, function=of_both, arity=2, paired=None, usually_paired=False)


cohens_d = Contrast("cohens_d", OfMoments("cohens_d", 2, _scatter), _cohen)
welch_t = Contrast(
    "welch_t",
    OfMoments(
        "welch_t", 2, lambda moments: (moments.mean, unbiased_variance(moments) / moments.count)
    ),
    _welch,
)
