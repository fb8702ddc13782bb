"""The least-squares fit behind a test of one coefficient, with bounds on its rounding error."""

import math
from typing import NamedTuple

import numpy as np

from jaxresample._base.arrays import Array, is_traced, matmul, namespace, root
from jaxresample._hypothesis.regressors import Regression
from jaxresample._results.doubts import warn_if

# Bounds on rounding error, in units of the last place: of the data as given, and of each sum.
_STORED, _SUMMED = 2, 8
# Coarser data are taken as exact, or replicates that really differ would count as ties.
COARSEST = 1e-4
_MOST_NAMED = 8


class Projection(NamedTuple):
    """y, centred and scaled, on an orthonormal basis of the centred regressors."""

    basis: Array
    """Its last column, q, is the part of the tested one that the others leave unexplained."""
    along: Array
    """y's coordinate along q."""
    residuals: Array
    unit: Array
    """The coefficient for each unit of ``along``. Its sign is QR's choice."""
    noise: Array
    """The rounding error of ``along``."""
    blur: Array
    """That of the basis. From 1 on, the columns are collinear."""


@np.errstate(all="ignore")
def project(regression: Regression) -> Projection:
    """Fit by least squares. Collinear columns raise an error, or if traced give a NaN unit."""
    rows, width = regression.x.shape
    order = [*(at for at in range(width) if at != regression.tested), regression.tested]
    x, x_scale, x_noise = _standardised(regression.x[:, np.array(order)], regression.epsilon)
    y, y_scale, y_noise = _standardised(regression.y[:, None], regression.epsilon)
    basis, inverse, blur = _orthonormal(x, x_noise, [regression.names[at] for at in order])
    xp, projection = namespace(x, y), matmul(y[:, 0], basis)
    residuals = y[:, 0] - matmul(basis, projection)
    # The rows' errors are independent, so q, of length 1, picks up that of one row.
    stored = y_noise[0] + (xp.abs(matmul(inverse, projection)) * x_noise).sum()
    noise = stored / math.sqrt(rows) + blur * norm(residuals) / math.sqrt(rows)
    unit = xp.where(blur < 1, inverse[-1, -1] * y_scale[0] / x_scale[-1], np.nan)
    return Projection(basis, projection[-1], residuals, unit, noise, blur)


def norm(vector: Array) -> Array:
    return root((vector**2).sum(axis=0))


def t_ratio(effect: Array, error: Array, rounding: Array | float) -> Array:
    """Discrete data can give a refit with no effect and no error. Rounding must not pick its t."""
    xp = namespace(effect)
    empty = xp.abs(effect) + error <= rounding
    return xp.where(empty, 0, effect / xp.where(empty, 1, error))


def warn_if_not_fitted(se: Array) -> None:
    warn_if(
        namespace(se).isnan(se),
        "The fit is not finite, so the test is NaN. Pass nan_policy='omit', or mend the data.",
    )


def _standardised(table: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """Return centred columns of size about 1, their scales, and their rounding errors."""
    xp, rows = namespace(table), len(table)
    centre = table.mean(axis=0, keepdims=True)
    centred = table - centre
    centred = centred - centred.mean(axis=0, keepdims=True)  # The first mean was rounded.
    scale = abs(centred).max(axis=0)
    scale = xp.where(scale > 0, scale, 1)
    centred = centred / scale[None]
    size = xp.maximum(norm(centred), 1)
    stored = _STORED * epsilon * (size + math.sqrt(rows) * abs(centre[0]) / scale)
    summed = _SUMMED * float(np.finfo(table.dtype).eps) * rows**0.25 * size
    return centred, scale, stored + summed


def _orthonormal(x: Array, noise: Array, names: list[str]) -> tuple[Array, Array, Array]:
    """Return a basis, the matrix that takes x to it, and the most that rounding moves it."""
    xp = namespace(x)
    basis, triangle = xp.linalg.qr(x)
    # A pivot of zero could not be inverted. One well under the noise is still found out below.
    pivots = xp.diagonal(triangle)
    inverse = xp.linalg.inv(triangle + xp.diag(xp.where(abs(pivots) < noise / 8, noise / 4, 0)))
    blurs = matmul(noise, abs(inverse))
    if not is_traced(blurs) and (blurs >= 1).any():
        last = int(np.argmax(blurs >= 1))
        shares = abs(inverse[:last, last] / inverse[last, last]) * norm(x[:, :last])
        involved = np.flatnonzero(shares > 1e-6 * norm(x[:, last]))
        raise ValueError(_collinear(names[last], [names[at] for at in involved]))
    return basis, inverse, blurs.max()


def _collinear(name: str, others: list[str]) -> str:
    """Return the message for a column that follows from ``others``."""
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
