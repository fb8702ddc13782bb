"""A small seeded call for every method, scheme and route, through public names alone."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from jaxresample import models, schemes, splits, stats

B = 12
GAP = stats.difference(stats.mean)


def noise(*shape, start=0):
    """Skewed data from a formula, because NumPy does not promise to keep its streams."""
    positions = start + np.arange(1, np.prod(shape) + 1).reshape(shape)
    return -np.log((positions**2 * 7919 % 100_003 + 1) / 100_004)


X, Y, TABLE = noise(40, start=50), noise(40, start=50) + noise(40, start=900), noise(40, 3, start=7)
LABELS, EQUAL, STRATA = np.arange(40) % 11, np.arange(40) % 10, np.arange(40) % 2
HOST_STD = jrs.on_host(np.std)
WEIGHTED = jrs.weighted(lambda x, weights: jnp.log(jnp.average(x, weights=weights)))


def plain_std(x):
    return x.std()


def plain_gap(a, b):
    return a.mean() - b.mean()


class OwnScheme(schemes.Scheme):
    def __init__(self, wrapper, draw):
        self.wrapper, self.draw = wrapper, draw

    def plan(self, x):
        return self.wrapper(lambda key: self.draw(key, x))


def resample_by_choice(key, x):
    return x[jax.random.randint(key, x.shape, 0, len(x), np.int32)]


def read(method, *names):
    def call(*arguments, **options):
        def run():
            result = method(*arguments, **options)
            return [getattr(result, name) for name in names]

        return run

    return call


def seeded(method):
    return lambda *data, **options: method(*data, **{"key": 3, "n_resamples": B, **options})


boot = read(seeded(jrs.bootstrap), "estimate", "replicates")
jack = read(jrs.jackknife, "estimate", "replicates")
permute = read(seeded(jrs.permutation_test), "replicates", "pvalue")
under_null = read(seeded(jrs.bootstrap_test), "replicates", "pvalue")
validate = read(jrs.cross_validate, "error", "fold_errors", "predictions")


def intervals(*arguments, methods=("bca",), **options):
    def run():
        result = jrs.bootstrap(*arguments, key=3, n_resamples=200, **options)
        return [result.ci(0.8, method) for method in methods]

    return run


def under_jit(call):
    def run():
        with jax.enable_x64(True):
            return jax.jit(call)()

    return run


ONE_COLUMN = ("mean", "var", "std", "unbiased_var", "skew", "kurtosis", "median")
SCHEMES = {
    "stratified": schemes.Stratified(LABELS),
    "clusters": schemes.Clusters(LABELS),
    "clusters in strata": schemes.Clusters(EQUAL, STRATA),
    "stationary": schemes.Blocks(),
    "circular": schemes.Blocks(3, "circular"),
    "moving": schemes.Blocks(3, "moving"),
    "subsample": schemes.Subsample(9),
    "m out of n": schemes.Subsample(9, replace=True),
    "bayesian": schemes.Bayesian(),
    "poisson": schemes.Poisson(),
    "normal": schemes.Normal(),
    "smoothed": schemes.Smoothed(),
    "parametric": schemes.Parametric(resample_by_choice),
    "own rows": OwnScheme(schemes.Rows, lambda k, x: resample_by_choice(k, jnp.arange(len(x)))),
    "own weights": OwnScheme(schemes.Weights, lambda k, x: resample_by_choice(k, x) + 1),
    "own data": OwnScheme(schemes.Simulated, resample_by_choice),
}
SPLITS = {
    "holdout": splits.Holdout(),
    "double": splits.Double(2),
    "k-fold": splits.KFold(3, strata=STRATA),
    "grouped k-fold": splits.KFold(3, groups=LABELS),
    "leave-one-out": splits.LeaveOneOut(),
    "forward": splits.Forward(3),
}
ALL_INTERVALS = ("normal", "normal_bc", "percentile", "basic", "bc", "bca", "studentized")

CALLS = {
    **{name: boot(getattr(stats, name), X) for name in ONE_COLUMN},
    **{name: boot(getattr(stats, name), X, Y) for name in ("corr", "ratio", "ols", "welch_t")},
    "quantiles": boot(stats.quantile([0.2, 0.9]), X),
    "medians of columns": boot(stats.median, TABLE),
    "trimmed mean": boot(stats.trimmed_mean(0.1), X),
    "auc": boot(stats.auc, Y > 2, X),
    "eigenratio": boot(stats.eigenratio, TABLE),
    "lowess": boot(stats.lowess([0.5, 1.0]), X, Y),
    "np.median": boot(np.median, X),
    "wide table": boot(stats.mean, noise(40, 50)),
    **{f"{n} rows": boot(stats.mean, noise(n)) for n in (7, 1025, 70_000)},
    "plain": boot(plain_std, X),
    "plain, 1025 rows": boot(plain_std, noise(1025)),
    "plain median": boot(lambda x: jnp.median(x), X),
    "plain fit": boot(lambda x, y: jnp.polyfit(x, y, 2), X, Y, paired=True),
    "plain, in order": boot(lambda x: (x[1:] * x[:-1]).mean(), X),
    "plain, two samples": boot(plain_gap, X, Y[:25], paired=False),
    "weighted": boot(WEIGHTED, X),
    "from means": boot(jrs.from_means(jnp.log, jnp.exp), X),
    "host": boot(HOST_STD, X),
    "host, clusters": boot(HOST_STD, X, scheme=SCHEMES["clusters"]),
    "dict": boot(stats.mean, {"y": Y, "x": X}, scheme=schemes.Normal()),
    "float32": boot(stats.std, X.astype(np.float32)),
    "negative key": boot(stats.mean, X, key=-5),
    "JAX key": lambda: boot(stats.mean, X, key=jax.random.key(2**31 - 1))(),
    "under jit": under_jit(boot(stats.std, X)),
    "moments alone": read(seeded(jrs.bootstrap), "se", "cov")(
        stats.mean, TABLE, keep_replicates=False
    ),
    "extended": lambda: seeded(jrs.bootstrap)(stats.mean, X).extend(5).replicates,
    **{f"scheme: {name}": boot(stats.mean, X, scheme=each) for name, each in SCHEMES.items()},
    **{
        f"scheme: {name}, plain": boot(plain_std, X, scheme=SCHEMES[name])
        for name in ("stratified", "clusters in strata", "stationary", "subsample")
    },
    "scheme: bayesian, median": boot(stats.median, X, scheme=schemes.Bayesian()),
    "scheme: residuals": boot(stats.ols, X, Y, scheme=schemes.Residuals(models.linear())),
    "scheme: wild": boot(stats.ols, X, Y, scheme=schemes.Wild(models.linear(), LABELS)),
    "intervals": intervals(stats.mean, X, methods=ALL_INTERVALS),
    "bca, strata": intervals(plain_std, X, scheme=schemes.Stratified(STRATA)),
    "bca, clusters": intervals(stats.mean, X, scheme=SCHEMES["clusters"]),
    "bca, grouped": intervals(HOST_STD, noise(1100)),
    "ideal": read(jrs.ideal_bootstrap, "replicates", "probabilities")(plain_std, X[:4]),
    "jackknife": jack(stats.var, X),
    "jackknife, plain": jack(plain_gap, X[:9], Y[:7], paired=False),
    "jackknife, median": jack(stats.median, X),
    "jackknife, clusters": jack(plain_std, X, clusters=EQUAL),
    "delete-d": jack(stats.median, X, d=8, n_resamples=B, key=3),
    "delete-d, exact": jack(plain_std, X[:6], d=2),
    "infinitesimal": read(jrs.infinitesimal_jackknife, "influence", "bias")(stats.corr, X, Y),
    "positive": read(jrs.positive_jackknife, "influence")(WEIGHTED, X),
    "curves": read(jrs.influence_curves, "values")(stats.unbiased_var, X[:8], masses=[0, 0.1, 0.3]),
    "abc": lambda: jrs.abc_interval(stats.corr, X, Y),
    "permutation": permute(GAP, X, Y[:25]),
    "permutation, plain": permute(plain_gap, X, Y[:25]),
    "permutation, exact": permute(GAP, X[:3], Y[:4], exact=True),
    "permutation, strata": permute(stats.welch_t, X, Y, strata=(STRATA, STRATA)),
    "permutation, many groups": permute(lambda *g: g[0].sum() - g[8].sum(), *X.reshape(10, 4)),
    "paired": permute(GAP, X, Y, kind="paired"),
    "paired, exact": permute(stats.mean, X[:4] - 1, kind="paired", exact=True),
    "association": permute(stats.corr, X, Y, kind="association"),
    "association, exact": permute(stats.corr, X[:4], Y[:4], kind="association", exact=True),
    "null: pooled": under_null(GAP, X, Y[:25]),
    "null: shift": under_null(stats.welch_t, X, Y[:25], null="shift"),
    "null: own": under_null(stats.mean, X, null=resample_by_choice),
    "parametric test": read(jrs.parametric_test, "se", "pvalue")(X, Y),
    **{name: validate(models.ridge(1), TABLE, Y, each, key=3) for name, each in SPLITS.items()},
    "logistic": validate(models.logistic(1), X, Y > 2, loss="zero_one", key=3),
    "bootstrap error": read(seeded(jrs.bootstrap_error), "naive", "out_of_bag", "e632_plus")(
        models.linear(), X, Y
    ),
    "selection": read(jrs.select_model, "errors")(
        {degree: models.polynomial(degree) for degree in (1, 2)}, X, Y, "bic"
    ),
}


def numbers_of(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float).tolist()
