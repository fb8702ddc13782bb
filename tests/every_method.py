"""One small call of every method and scheme, as a function of (x, y, key) that gives an array."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from jaxresample import models, schemes, splits, stats

X, Y = np.random.default_rng(8).normal(size=(2, 24))
Y = Y + X
GAP = stats.difference(stats.mean)


def labels(x):
    return np.arange(len(x)) % 11


def row(*values):
    xp = jnp if any(isinstance(value, jax.Array) for value in values) else np
    return xp.concatenate([value.reshape(-1) for value in values])


def bootstrap(statistic, scheme=None, columns=1, interval=None, **options):
    """``scheme`` may be a function of the rows' labels. ``interval`` holds arguments of ``ci``."""

    def call(x, y, key, **shared):
        data, chosen = (x, y)[:columns], scheme(labels(x)) if callable(scheme) else scheme
        result = jrs.bootstrap(
            statistic, *data, key=key, n_resamples=200, scheme=chosen, **options, **shared
        )
        return row(result.se, result.bias, *result.ci(0.8, **interval or {}))

    return call


def attributes(method, *names):
    def call(x, y, key, **shared):
        result = method(x, y, key, **shared)
        return row(*(getattr(result, name) for name in names))

    return call


def permutation(statistic, rows=None, **options):
    def method(x, y, key, **shared):
        return jrs.permutation_test(
            statistic, x[:rows], y[:rows], key=key, n_resamples=200, **options, **shared
        )

    return attributes(method, "pvalue", "pvalue_adjusted", "replicates")


def validation(model, split, binary=False):
    def method(x, y, key, **shared):
        return jrs.cross_validate(model, x, y > 0 if binary else y, split, key=key, **shared)

    return attributes(method, "error", "se", "predictions")


def with_data(method, *arguments, **options):
    return lambda x, y, key, **shared: method(*arguments, x, y, **options, **shared)


def with_key(method, *arguments, **options):
    return lambda x, y, key, **shared: method(*arguments, x, y, key=key, **options, **shared)


def ideal(x, y, key, **shared):
    result = jrs.ideal_bootstrap(stats.mean, x[:5], **shared)
    return row(result.se, *result.ci())


def selection(x, y, key, **shared):
    candidates = {degree: models.polynomial(degree) for degree in (1, 2)}
    return row(*jrs.select_model(candidates, x, y, "bic", **shared).errors.values())


def plain(function, **options):
    return bootstrap(function, columns=2, paired=True, **options)


def of_signs(statistic):
    return lambda x, y, key, **shared: plain(statistic)(x > 0, y, key, **shared)


def grouped(method, **options):
    def call(x, y, key, **shared):
        result = method(lambda v: v.std(), x, by=labels(x) % 2, key=key, **options, **shared)
        return row(*(each.se for each in result.values()))

    return call


def wild_test(x, y, key, **shared):
    result = jrs.wild_test(x, y, 0, clusters=labels(x), n_resamples=200, key=key, **shared)
    return row(result.se, result.replicates)


def line(x, y):
    return jnp.linalg.lstsq(jnp.column_stack([jnp.ones_like(x), x]), y)[0]


def parabola(x, y):
    return jnp.polyfit(x, y, 2)


def laplace(key, x):
    return x.mean() + jax.random.laplace(key, x.shape, x.dtype)


def in_pieces(clusters):
    def call(x, y, key, **shared):
        columns = {"x": x, "y": y, "label": np.arange(len(x)) % 11}
        pieces = jrs.Batches({k: v[at::2] for k, v in columns.items()} for at in range(2))
        options = {"scheme": schemes.Poisson(clusters), "key": key, "n_resamples": 200}
        result = jrs.bootstrap(lambda d: line(d["x"], d["y"]), pieces, **options, **shared)
        return row(result.se, result.bias, *result.ci(0.8))

    return call


CALLS = {
    "bootstrap": bootstrap(lambda x: jnp.log(x.var())),
    "bootstrap of two samples": bootstrap(GAP, columns=2),
    "bootstrap of a median": bootstrap(stats.median),
    "bootstrap of a curve": bootstrap(stats.lowess([0.0, 0.5]), columns=2),
    "moments alone": bootstrap(stats.eigenratio, columns=2, keep_replicates=False),
    "normal": bootstrap(stats.corr, schemes.Normal(), columns=2),
    "smoothed": bootstrap(stats.trimmed_mean(0.1), schemes.Smoothed()),
    "stratified": bootstrap(stats.mean, lambda labels: schemes.Stratified(labels % 2)),
    "clusters": bootstrap(stats.var, schemes.Clusters),
    "stationary": bootstrap(stats.mean, schemes.Blocks()),
    "moving": bootstrap(stats.mean, schemes.Blocks(3, "moving")),
    "subsample": bootstrap(stats.mean, schemes.Subsample(9)),
    "bayesian": bootstrap(stats.median, schemes.Bayesian()),
    "poisson": bootstrap(stats.mean, schemes.Poisson()),
    "residuals": bootstrap(stats.ols, schemes.Residuals(models.linear()), columns=2),
    "wild": bootstrap(stats.ols, partial(schemes.Wild, models.linear()), columns=2),
    "ideal": ideal,
    "jackknife": attributes(with_data(jrs.jackknife, GAP), "se", "pseudo_values"),
    "delete-d": attributes(with_key(jrs.jackknife, stats.corr, d=6, n_resamples=200), "se"),
    "infinitesimal": attributes(with_data(jrs.infinitesimal_jackknife, stats.corr), "se", "bias"),
    "positive": attributes(with_data(jrs.positive_jackknife, stats.corr), "se"),
    "curves": attributes(with_data(jrs.influence_curves, stats.corr, masses=[0, 0.2]), "values"),
    "abc": lambda x, y, key, **shared: row(*jrs.abc_interval(stats.corr, x, y, **shared)),
    "permutation": permutation(GAP),
    "exact": permutation(GAP, rows=4),
    "paired": permutation(GAP, kind="paired"),
    "association": permutation(stats.corr, kind="association"),
    "exact association": permutation(stats.corr, rows=4, kind="association"),
    "bootstrap test": attributes(
        with_key(jrs.bootstrap_test, stats.welch_t, null="shift", n_resamples=200), "asl"
    ),
    "parametric test": attributes(with_data(jrs.parametric_test), "se", "pvalue"),
    "k-fold": validation(models.logistic(1), splits.KFold(5, repeats=2), binary=True),
    "leave-one-out": validation(models.ridge(1), splits.LeaveOneOut()),
    "bootstrap error": attributes(with_key(jrs.bootstrap_error, models.linear()), "e632_plus"),
    "selection": selection,
}

# Each derived form, and the routes that the calls above do not reach.
MORE_CALLS = {
    "sums: polyfit": plain(parabola),
    "sums: lstsq": plain(line),
    "sums: histogram": bootstrap(lambda x: jnp.histogram(x, jnp.array([-9.0, 0, 9]))[0] + x.sum()),
    "weights: median": bootstrap(lambda x: jnp.median(x)),
    "weights: softmax mean": plain(lambda x, y: jax.nn.softmax(x) @ y, scheme=schemes.Bayesian()),
    "weights: pairs": bootstrap(lambda x: abs(x[:, None] - x[None]).mean(), schemes.Poisson()),
    "rows: differences": bootstrap(lambda x: jnp.diff(x).var(), schemes.Blocks(3, "circular")),
    "rows: verbatim polyfit": plain(jrs.verbatim(parabola)),
    "host": bootstrap(jrs.on_host(np.std)),
    "auc": of_signs(stats.auc),
    "average precision": of_signs(stats.average_precision),
    "spearman": plain(stats.spearman),
    "crossed": bootstrap(stats.mean, lambda of: schemes.Crossed(of, np.arange(len(of)) % 12)),
    "parametric": bootstrap(stats.mean, schemes.Parametric(laplace)),
    "studentized": bootstrap(lambda x: x.std(), interval={"method": "studentized"}),
    "calibrated": bootstrap(stats.mean, interval={"method": "calibrated", "n_inner": 50}),
    "bootstrap by group": grouped(jrs.bootstrap, n_resamples=200),
    "jackknife by group": grouped(jrs.jackknife),
    "jackknife of blocks": attributes(with_data(jrs.jackknife, stats.corr, block_size=2), "se"),
    "derived influence": attributes(
        with_data(jrs.infinitesimal_jackknife, line, paired=True), "se", "bias"
    ),
    "wild test": wild_test,
    "poisson clusters": bootstrap(stats.std, schemes.Poisson),
    "pieces": in_pieces(None),
    "pieces with clusters": in_pieces("label"),
}
