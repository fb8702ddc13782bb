"""How few rows or clusters make BCa fall short: ``python -m benchmarks.few_units``.

The printed result's advice rests on this table. The intervals are plain NumPy, and every resample
shares one set of inner counts, so that calibration is a matrix product.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.coverage import UNEQUAL
from benchmarks.harness import markdown, publish
from benchmarks.simulation import percent, start

RESAMPLES, INNER, TAILS = 999, 250, np.array([0.025, 0.975])
DESIGNS = {
    **{f"{count} rows": np.ones(count, int) for count in (8, 15, 25, 40, 100)},
    "12 clusters of 5": np.full(12, 5),
    **{f"{count} clusters of 2 to 13": np.resize(UNEQUAL, count) for count in (12, 30, 60)},
    "100 clusters, 5 of them 30 times as large": np.repeat([2, 60], [95, 5]),
}


def sandwich(sums, sizes):
    """Return the mean of the clusters along the last axis, and its standard error."""
    rows = sizes.sum(axis=-1)
    mean = sums.sum(axis=-1) / rows
    return mean, np.linalg.norm(sums - mean[..., None] * sizes, axis=-1) / rows


@np.errstate(divide="ignore")
def intervals(sums, sizes, rng):
    """Return the BCa, calibrated and studentized intervals of a mean, from its clusters' sums."""
    count = len(sums)
    drawn = rng.integers(count, size=(RESAMPLES, count))
    (mean, se), (replicates, errors) = sandwich(sums, sizes), sandwich(sums[drawn], sizes[drawn])

    left_out = (sums.sum() - sums) / (sizes.sum() - sizes)
    influence = left_out.mean() - left_out
    acceleration = (influence**3).sum() / (6 * (influence**2).sum() ** 1.5)
    bias = ndtri((replicates < mean).mean())
    shifted = bias + ndtri(TAILS)

    inner = rng.multinomial(count, np.full(count, 1 / count), INNER).astype(float)
    below = ((sums - mean * sizes)[drawn] @ inner.T < 0).mean(axis=1)
    return (
        np.quantile(replicates, ndtr(bias + shifted / (1 - acceleration * shifted))),
        np.quantile(replicates, np.quantile(below, TAILS)),
        mean - se * np.quantile((replicates - mean) / errors, TAILS[::-1]),
    )


def row(name, sizes, sets, rng):
    """Normal rows share a normal effect of the same spread with their cluster."""
    samples = rng.normal(0, np.sqrt(sizes**2 + sizes), (sets, len(sizes)))
    low, high = np.transpose([intervals(sums, sizes, rng) for sums in samples])
    return [name, f"{sizes.sum() ** 2 / (sizes**2).sum():.0f}", *map(percent, low * high <= 0)]


if __name__ == "__main__":
    options, generator = start(__doc__, sets=4000), np.random.default_rng(0)
    rows = [row(name, sizes, options.sets, generator) for name, sizes in DESIGNS.items()]
    header = ["Mean of", "Effective number", "bca", "calibrated", "studentized"]
    publish("which-interval.md", "few units", markdown(header, rows), options.write)
