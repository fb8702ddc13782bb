"""Built-in statistics that are one plain function each."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Sample, along_rows, as_table, divide, root, row_count
from jaxresample._plans.base import Part
from jaxresample._statistics.base import Statistic, Weigher
from jaxresample._statistics.derived import Derived


@dataclass(frozen=True, eq=False, repr=False)
class BuiltIn(Derived):
    """A smooth function of paired data. It never changes, so a warm call need not trace it."""

    check_data: Callable[[str, Sample], None] = lambda name, data: None

    form = "weights"
    smooth = True
    is_users = False

    @property
    def identity(self) -> Hashable:
        return self.function

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        return self.identity

    def bind(self, args: tuple[Any, ...], paired: bool) -> Statistic:
        Statistic.bind(self, args, paired)
        return super().bind(args, paired)

    def check(self, data: Sample) -> None:
        self.check_data(self.name, data)

    def takes_weights_from(self, parts: Sequence[Part]) -> bool:
        return not all(part.plan.gives_data for part in parts)

    def weigher(self, data: Sample) -> Weigher:
        if row_count(data) > 1:
            return super().weigher(data)
        # A jaxpr cannot tell one row from a broadcast, so it gets an absent twin.
        weigh = super().weigher(jax.tree.map(lambda x: jnp.concatenate([x, x]), data))
        return lambda weights: weigh([jnp.pad(weights[0], (0, 1))])


def require_two_columns(name: str, data: Sample) -> None:
    shapes: list[Any] = [getattr(argument, "shape", None) for argument in data]
    if None in shapes or (shapes[0] != shapes[1] and min(map(len, shapes)) > 1):
        raise ValueError(f"{name} needs two arrays of one shape, or one of them 1-D, not {shapes}.")


def side_by_side(x: Array, y: Array) -> tuple[Array, Array]:
    """Repeat a single column for each column of the other."""
    widest = max(x, y, key=jnp.ndim)
    x, y = (jnp.broadcast_to(along_rows(each, widest), widest.shape) for each in (x, y))
    return x, y


def _ratio(x: Array, y: Array) -> Array:
    """The sum of x over the sum of y."""
    x, y = side_by_side(x, y)
    return x.sum(axis=0) / y.sum(axis=0)


def _spearman(x: Array, y: Array) -> Array:
    """The correlation of the ranks, with ties sharing their mean rank."""
    x, y = side_by_side(_centred_ranks(x), _centred_ranks(y))
    spread = root((x * x).mean(axis=0)) * root((y * y).mean(axis=0))
    return jnp.clip(divide((x * y).mean(axis=0), spread), -1, 1)


def _centred_ranks(values: Array) -> Array:
    from jax.scipy.stats import rankdata  # Slow to import.

    ranks = jnp.stack([rankdata(column) for column in as_table(values).T], axis=1)
    centred = (ranks - ranks.mean(axis=0, keepdims=True)).astype(values.dtype)
    # Under fractional weights a constant column would otherwise keep its rounding error.
    varies = jnp.ptp(ranks, axis=0, keepdims=True) > 0
    return jnp.where(varies, centred, np.nan).reshape(values.shape)


spearman = BuiltIn("spearman", _spearman, arity=2, paired=True, check_data=require_two_columns)
ratio = BuiltIn("ratio", _ratio, arity=2, paired=True, check_data=require_two_columns)
