"""Each resample's sandwich standard error, from derivatives in the counts of its clusters."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, Sample, divide, float_type, group_sums, take
from jaxresample._core.inspect import Problem
from jaxresample._data.labels import Labels
from jaxresample._plans.base import Plan, PlannedSample
from jaxresample._plans.clusters import Clustered, by_cluster
from jaxresample._results.moments import length
from jaxresample._schemes.base import Traits
from jaxresample._statistics.base import LacksWeights, Route, Shortcut, Statistic, arguments_of

_NEEDS_SE = (
    "With this scheme or statistic, the studentized interval needs the standard error as a "
    "function of the data: ci(method='studentized', se=lambda x: ...)."
)
_NO_SANDWICH = f"{_NEEDS_SE} The 'calibrated' interval needs none."

_Counts = list[jax.Array]
"""For each sample, how often each unit is drawn: a cluster, or a row if it has no clusters."""


def with_sandwich(
    name: str, value: Statistic, problem: Problem, traits: Sequence[Traits]
) -> Statistic:
    """Return ``value`` stacked on its standard error, if the design and the statistic have one."""
    if not all(each.units for each in traits):
        raise ValueError(_NEEDS_SE)
    # A quantile's derivative in the weights sees only the gap beside it.
    use = problem.row_use
    if value.in_python or value.smooth is False or (use and use.sorts and use.may_jump):
        raise ValueError(_NO_SANDWICH)
    return _WithSandwich(name, value, problem, traits)


class _GivenCounts(Plan):
    """A replicate is picked by its counts themselves, so that it can be differentiated in them."""

    gives_data = whole_weights = False
    sums_ahead = True

    def total(self, rows: int) -> int:
        return rows

    def weights(self, rows: int, dtype: DTypeLike, counts: jax.Array) -> jax.Array:
        return counts


@dataclass(frozen=True, eq=False, repr=False)
class _WithSandwich(Statistic):
    """A statistic stacked on its standard error, in which each copy of a cluster counts as one."""

    name: str
    value: Statistic
    problem: Problem
    traits: Sequence[Traits]

    def __post_init__(self) -> None:
        vars(self).update(takes_key=self.value.takes_key, key=self.value.key)

    def evaluate(self, data: Sample) -> Array:
        ones = [jnp.ones(each.units, float_type(data)) for each in self.traits]
        return self._stacked(self._of_counts(self.value.fallback_route, data), ones)

    def route(self, parts: Sequence[PlannedSample]) -> Route:
        return self._drawing(self.value.route, parts)

    def fallback_route(self, parts: Sequence[PlannedSample]) -> Route:
        return self._drawing(self.value.fallback_route, parts)

    def jumps_on_rounding(self, data: Sample) -> bool:
        return True

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, value=self.value.bind(args, paired))

    def with_key(self, key: Array) -> Statistic:
        return replace(self, value=self.value.with_key(key))

    def _drawing(self, choose: Callable[..., Route], parts: Sequence[PlannedSample]) -> Route:
        data = arguments_of(parts)
        of_counts = self._of_counts(choose, data)
        plans = [x.plan.of_clusters if isinstance(x.plan, Clustered) else x.plan for x in parts]

        def route(number: jax.Array) -> Array:
            counts = [
                plan.weights(traits.units, float_type(data), part.to_key(number))
                for plan, traits, part in zip(plans, self.traits, parts, strict=True)
            ]
            return self._stacked(of_counts, counts)

        return Shortcut(route) if isinstance(of_counts, Shortcut) else route

    def _of_counts(self, choose: Callable[..., Route], data: Sample) -> Route:
        samples, parts = replace(self.problem.data, arguments=data).samples, []
        for at, (sample, traits) in enumerate(zip(samples, self.traits, strict=True)):
            plan = by_cluster(_GivenCounts(), traits.clusters, deletes=False)
            parts.append(self.problem.part(sample, plan, to_key=operator.itemgetter(at)))
        try:
            return choose(parts)
        except LacksWeights as lack:
            raise ValueError(_NO_SANDWICH) from lack

    def _stacked(self, of_counts: Route, counts: _Counts) -> Array:
        layout = self.problem.layout

        def flat(counts: _Counts) -> tuple[Array, Array]:
            value = layout.flatten(of_counts(counts), counts[0].dtype)
            return value, value

        # A while loop has only the forward mode, and a custom_vjp only the reverse.
        modes, cause = [jax.jacrev, jax.jacfwd], None
        for jacobian in modes if layout.size <= sum(map(len, counts)) else modes[::-1]:
            try:
                slopes, value = jacobian(flat, has_aux=True)(counts)
            except (NotImplementedError, TypeError, ValueError) as error:
                cause = error
            else:
                terms = jnp.concatenate(list(map(_terms, slopes, counts, self.traits)))
                return jnp.stack([value, length(terms)])
        raise ValueError(_NO_SANDWICH) from cause


def _terms(slopes: jax.Array, counts: jax.Array, traits: Traits) -> jax.Array:
    """Return a row for each unit, whose squares add up to Σ m / (m - 1) Σ (slope - mean slope)².

    The outer sum is over strata, and the inner over the m units that are drawn in one.
    """
    strata, counts = traits.strata or Labels.single(traits.units), counts[:, None]
    sizes = strata.sizes[strata.codes, None].astype(counts.dtype)
    slopes = jnp.where(counts > 0, slopes.T, 0)
    means = take(group_sums(counts * slopes, strata.codes), strata.codes) / sizes
    return jnp.sqrt(counts * divide(sizes, sizes - 1, otherwise=0)) * (slopes - means)
