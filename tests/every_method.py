"""One small call of every method and scheme, as a function of (x, y, key) that gives an array."""

import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from jaxresample import models, schemes, splits, stats
from jaxresample._arrays import namespace

X, Y = np.random.default_rng(8).normal(size=(2, 24))
Y = Y + X
LABELS = np.arange(24) % 11
GAP = stats.difference(stats.mean)


def row(*values):
    return namespace(values).concatenate([value.reshape(-1) for value in values])


def bootstrap(statistic, scheme=None, columns=1, **options):
    def call(x, y, key, **shared):
        data = (x, y)[:columns]
        result = jrs.bootstrap(
            statistic, *data, key=key, n_resamples=200, scheme=scheme, **options, **shared
        )
        return row(result.se, result.bias, *result.ci(0.8))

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


CALLS = {
    "bootstrap": bootstrap(lambda x: jnp.log(x.var())),
    "bootstrap of two samples": bootstrap(GAP, columns=2),
    "bootstrap of a median": bootstrap(stats.median),
    "bootstrap of a curve": bootstrap(stats.lowess([0.0, 0.5]), columns=2),
    "moments alone": bootstrap(stats.eigenratio, columns=2, keep_replicates=False),
    "normal": bootstrap(stats.corr, schemes.Normal(), columns=2),
    "smoothed": bootstrap(stats.trimmed_mean(0.1), schemes.Smoothed()),
    "stratified": bootstrap(stats.mean, schemes.Stratified(LABELS)),
    "clusters": bootstrap(stats.var, schemes.Clusters(LABELS)),
    "stationary": bootstrap(stats.mean, schemes.Blocks()),
    "moving": bootstrap(stats.mean, schemes.Blocks(3, "moving")),
    "subsample": bootstrap(stats.mean, schemes.Subsample(9)),
    "bayesian": bootstrap(stats.median, schemes.Bayesian()),
    "poisson": bootstrap(stats.mean, schemes.Poisson()),
    "residuals": bootstrap(stats.ols, schemes.Residuals(models.linear()), columns=2),
    "wild": bootstrap(stats.ols, schemes.Wild(models.linear(), LABELS), columns=2),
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
