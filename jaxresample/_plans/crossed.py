"""Two factors, each resampled on its own."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxresample._arrays import Array
from jaxresample._draws import bits
from jaxresample._inputs.labels import Labels
from jaxresample._plans.base import Plan
from jaxresample._plans.clusters import Clustered
from jaxresample._plans.independent import WithReplacement


@dataclass(frozen=True, eq=False)
class Product(Plan):
    """A row's weight is the product of how often each of its labels was drawn."""

    a: Labels
    b: Labels

    @property
    def gives_data(self) -> bool:
        return False

    def weights(self, rows: int, dtype: Any, token: Any) -> Array:
        def of(factor: Labels, number: int) -> Array:
            key = bits.replicate_key(jax.random.key_data(token), np.int32(number))
            plan = Clustered(WithReplacement(factor.count, factor.count), factor)
            return plan.weights(rows, dtype, key)

        return of(self.a, 0) * of(self.b, 1)
