"""One pass over the rows of a least-squares fit, after which a wild refit needs only the clusters.

Let Q be an orthonormal basis of the regressors, whose last column q is the part of the tested one
that the others leave unexplained. Holding the coefficient t standard errors below its estimate
adds a multiple t of q to the residuals, so all that a refit needs is linear in t.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.regressors import Regression
from jaxresample._arrays import Array, divide, group_sums, is_traced, matmul, namespace, root

# Bounds on rounding error, in units of the last place: of the data as given, and of each sum.
_STORED, _SUMMED = 2, 8
# Coarser data are taken as exact, or replicates that really differ would count as ties.
_COARSEST = 1e-4
_MOST_NAMED = 8


class Scores(NamedTuple):
    """Sums within each cluster, of shape (clusters, coefficients)."""

    residual: Array
    """Of Q times the residuals, scaled so that the last column has length 1 / ``correction``."""
    shift: Array
    """Of Q times q."""
    correction: Array
    """The root of CR1's factor."""
    rounding: Array
    """The relative error of ``shift``."""

    def refit(self, weights: Array) -> Array:
        """The five terms of one replicate's t, as `_results.wild_curves` reads them."""
        # Equal weights give back the sample. With that part taken out, those ties are exact.
        common, rest = weights[0], weights - weights[0]

        def leftover(sums: Array) -> Array:
            return rest * sums[:, -1] - matmul(self.shift, matmul(rest, sums))

        fixed = self.correction * (common * self.residual[:, -1] + leftover(self.residual))
        moving = self.correction * leftover(self.shift)
        speed = _length(moving)
        speed = jnp.where(speed <= self.rounding * _length(self.shift[:, -1]), 0, speed)
        direction = moving * divide(jnp.ones_like(speed), speed, 0)
        along = (fixed * direction).sum()
        start, slope = ((rest * sums[:, -1]).sum() for sums in (self.residual, self.shift))
        return jnp.stack([start, common + slope, along, speed, _length(fixed - along * direction)])


@dataclass(frozen=True)
class Fit:
    estimate: Array
    se: Array
    scores: Scores
    rounding: Array
    """The relative error of a t statistic."""


@np.errstate(all="ignore")
def fit_by_cluster(regression: Regression) -> Fit:
    """What a concrete call refuses, a traced one answers with NaN."""
    (rows, width), count = regression.x.shape, regression.n_clusters
    order = [*(at for at in range(width) if at != regression.tested), regression.tested]
    x, x_scale, x_noise = _standardised(regression.x[:, np.array(order)], regression.epsilon)
    y, y_scale, y_noise = _standardised(regression.y[:, None], regression.epsilon)
    basis, inverse, blur = _orthonormal(x, x_noise, [regression.names[at] for at in order])
    xp = namespace(x, y)

    projection = matmul(y[:, 0], basis)
    residuals = y[:, 0] - matmul(basis, projection)
    whole = xp.concatenate([xp.full((rows, 1), rows**-0.5, basis.dtype), basis], axis=1)
    residual, shift = whole * residuals[:, None], whole * basis[:, -1:]
    if regression.clusters is not None:
        residual, shift = (group_sums(z, regression.clusters.codes) for z in (residual, shift))
    correction = math.sqrt(count * (rows - 1) / ((count - 1) * (rows - width - 1)))
    spread = correction * _length(residual[:, -1])

    # The rows' errors are independent, so q, of length 1, picks up that of one row.
    row_noise = (y_noise[0] + (abs(matmul(inverse, projection)) * x_noise).sum()) / math.sqrt(rows)
    noise = row_noise + blur * _length(residuals) / math.sqrt(rows)
    if not is_traced(spread) and spread <= noise:
        raise ValueError(
            f"The standard error of {regression.names[regression.tested]!r} is zero but for "
            "rounding, so it has no t. Either x fits y exactly, or there are too few clusters "
            "for the columns that are constant within them. Drop some columns, or add clusters."
        )
    spread = xp.where((spread > noise) & (blur < 1), spread, np.nan)
    unit = xp.where(blur < 1, inverse[-1, -1] * y_scale[0] / x_scale[-1], np.nan)
    # The sign of q is QR's choice. It cancels from t, but not from a replicate's numerator.
    scaled = residual * xp.sign(unit) / spread
    scores = Scores(
        scaled, shift, xp.asarray(correction, spread.dtype), xp.minimum(blur, _COARSEST)
    )
    rounding = xp.minimum(noise / spread, _COARSEST)
    return Fit(projection[-1] * unit, spread * abs(unit), scores, rounding)


def _length(vector: Array) -> Array:
    return root((vector**2).sum(axis=0))


def _standardised(table: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """Centred columns of size about 1, their scales, and the lengths of their rounding errors."""
    xp, rows = namespace(table), len(table)
    centre = table.mean(axis=0, keepdims=True)
    centred = table - centre
    centred = centred - centred.mean(axis=0, keepdims=True)  # The first mean was rounded.
    scale = abs(centred).max(axis=0)
    scale = xp.where(scale > 0, scale, 1)
    centred = centred / scale[None]
    size = xp.maximum(_length(centred), 1)
    stored = _STORED * epsilon * (size + math.sqrt(rows) * abs(centre[0]) / scale)
    summed = _SUMMED * float(np.finfo(table.dtype).eps) * rows**0.25 * size
    return centred, scale, stored + summed


def _orthonormal(x: Array, noise: Array, names: list[str]) -> tuple[Array, Array, Array]:
    """A basis, the matrix that takes x to it, and the most that rounding moves a basis vector."""
    xp = namespace(x)
    basis, triangle = xp.linalg.qr(x)
    # A pivot of zero could not be inverted. One well under the noise is still found out below.
    pivots = xp.diagonal(triangle)
    inverse = xp.linalg.inv(triangle + xp.diag(xp.where(abs(pivots) < noise / 8, noise / 4, 0)))
    blurs = matmul(noise, abs(inverse))
    if not is_traced(blurs) and (blurs >= 1).any():
        last = int(np.argmax(blurs >= 1))
        shares = abs(inverse[:last, last] / inverse[last, last]) * _length(x[:, :last])
        involved = np.flatnonzero(shares > 1e-6 * _length(x[:, last]))
        raise ValueError(_collinear(names[last], [names[at] for at in involved]))
    return basis, inverse, blurs.max()


def _collinear(name: str, others: list[str]) -> str:
    if not others:
        return (
            f"The column {name!r} is constant, up to rounding, and so collinear with the "
            "intercept that x gets. Drop it."
        )
    more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
    return (
        f"The columns of x are collinear: {name!r} follows from the intercept and "
        f"{', '.join(map(repr, others[:_MOST_NAMED]))}{more}. Drop one of these columns."
    )
