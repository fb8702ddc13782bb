"""A small seeded call for every method, scheme and route, through public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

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

COUNTS, FLAGS = (3 * X).astype(int), Y > 1.8
WORDS = np.array(["b", "a", "c"])
ARMS, GUESSES = WORDS[np.arange(40) % 3], WORDS[COUNTS % 3]
COLUMNS = {"x": X, "y": Y, "k": COUNTS, "flag": FLAGS, "arm": ARMS, "user": LABELS, "half": STRATA}
PANDAS, POLARS = pd.DataFrame(COLUMNS), pl.DataFrame(COLUMNS)
CONTAINERS = {"dict": COLUMNS, "pandas": PANDAS, "polars": POLARS, "arrow": pa.table(COLUMNS)}
GAPS = np.where(np.arange(40) % 9 == 4, np.nan, X)
ONE_ALONE = np.where(np.arange(40) == 7, "lone", ARMS)
FORMS = ["sums", "weights", "rows", "host"]


def moments(x):
    return {"mean": x.mean(), "sd": x.std()}


def variation(t):
    return t["sd"] / t["mean"]


def line(x, y):
    return jnp.linalg.lstsq(jnp.column_stack([jnp.ones_like(x), x]), y)[0]


def revenue(d):
    return d["y"].sum() / d["x"].sum()


def mean_in_arm(d):
    return jnp.mean(d["y"], where=d["arm"] == "b")


def medians_by_arm(d):
    return d.groupby("arm").y.median()


def then(reading, method, *arguments, **options):
    return lambda: reading(method(*arguments, **options))


def from_200(reading, *arguments, **options):
    return then(reading, jrs.bootstrap, *arguments, key=3, n_resamples=200, **options)


def by_group(method, *arguments, **options):
    def reading(result):
        return len(result.failed), [(each.estimate, each.replicates) for each in result.values()]

    return then(reading, method, *arguments, **options)


def in_pieces(statistic, cut, clusters=None):
    def run():
        pieces = jrs.Batches(cut(slice(*ends)) for ends in [(0, 7), (7, 7), (7, 40)])
        return boot(statistic, pieces, scheme=schemes.Poisson(clusters))()

    return run


def wild(*arguments, **options):
    def reading(result):
        return result.estimate, result.se, result.t, result.pvalue, result.replicates

    return then(reading, seeded(jrs.wild_test), *arguments, **options)


def explained(statistic, *data):
    return then(lambda e: (FORMS.index(e.form), e.reason is None), jrs.explain, statistic, *data)


def se_of_std(x):
    return seeded(jrs.bootstrap)(plain_std, x).se


influence = read(jrs.infinitesimal_jackknife, "estimate", "influence")
BY_GROUP = {
    "by: text": (stats.mean, X, {"by": ARMS}),
    "by: integers, plain": (plain_std, X, {"by": STRATA}),
    "by: two columns": (revenue, PANDAS, {"by": ["arm", "half"]}),
    "by: a group fails": (stats.mean, X, {"by": ONE_ALONE}),
    "by: host": (HOST_STD, X, {"by": ARMS}),
}
LABEL_TYPES = {
    "booleans": FLAGS,
    "floats": STRATA + 0.5,
    "dates": np.datetime64("2024-02-28") + STRATA.astype("m8[D]"),
    "categories": pd.Categorical(ARMS, ["c", "b", "a"]),
}
METRICS = {
    "spearman": (stats.spearman, COUNTS, Y),
    "logistic fit": (stats.logistic, TABLE[:, 0], FLAGS),
    "average precision": (stats.average_precision, FLAGS, X),
    "accuracy": (stats.accuracy, ARMS, GUESSES),
    "f1": (stats.f1, FLAGS, X > 1),
    **{f"f1, {each}": (stats.f1(each), ARMS, GUESSES) for each in ("macro", "micro", "weighted")},
    "lift": (stats.lift(stats.mean), X, Y[:25]),
    "cohen's d": (stats.cohens_d, X, Y[:25]),
}
WEIGHTING = {
    "bayesian": schemes.Bayesian(),
    "poisson": schemes.Poisson(),
    "poisson clusters": schemes.Poisson(LABELS),
    "clusters": schemes.Clusters(LABELS),
    "crossed": schemes.Crossed(LABELS, np.arange(40) % 7),
}

# Added with c4adaa4.
CALLS |= {
    **{name: by_group(seeded(jrs.bootstrap), f, x, **by) for name, (f, x, by) in BY_GROUP.items()},
    **{
        f"jackknife {name}": by_group(jrs.jackknife, f, x, **by)
        for name, (f, x, by) in BY_GROUP.items()
    },
    **{
        f"by: {name}": by_group(seeded(jrs.bootstrap), stats.mean, X, by=labels)
        for name, labels in LABEL_TYPES.items()
    },
    "by: median": by_group(seeded(jrs.bootstrap), stats.median, X, by=ARMS),
    "by: polars, clusters": by_group(
        seeded(jrs.bootstrap), revenue, POLARS, by="half", scheme=schemes.Clusters("user")
    ),
    "by: two samples": by_group(
        seeded(jrs.bootstrap), GAP, X, Y[:25], by=(STRATA, STRATA[:25]), paired=False
    ),
    "by: delete-d": by_group(seeded(jrs.jackknife), plain_std, X, by=STRATA, d=5),
    "by: under jit": under_jit(
        lambda: [each.se for each in seeded(jrs.bootstrap)(stats.mean, X, by=STRATA).values()]
    ),
    **{name: boot(*arguments) for name, arguments in METRICS.items()},
    **{
        f"jackknife, {name}": jack(*METRICS[name])
        for name in ("spearman", "average precision", "f1, macro", "lift")
    },
    "jackknife, auc": jack(stats.auc, FLAGS, X),
    "auc, bayesian": boot(stats.auc, FLAGS, X, scheme=schemes.Bayesian()),
    "built-ins, called": lambda: [stats.spearman(X, Y), stats.mean(X, weights=COUNTS)],
    **{f"derived: {name}": boot(plain_std, X, scheme=each) for name, each in WEIGHTING.items()},
    "derived: median": boot(lambda x: jnp.median(x), X, scheme=schemes.Poisson()),
    "derived: pairs": boot(lambda x: abs(x[:, None] - x[None]).mean(), X, scheme=schemes.Poisson()),
    "derived: len": boot(lambda x: x.sum() / (len(x) - 1), X, scheme=schemes.Poisson()),
    "derived: fit": boot(line, X, Y, paired=True, scheme=schemes.Bayesian()),
    "derived: influence": read(jrs.infinitesimal_jackknife, "influence", "bias")(plain_std, X),
    "derived: influence, two samples": influence(plain_gap, X, Y[:25], paired=False),
    "derived: positive": read(jrs.positive_jackknife, "influence")(plain_std, X),
    "derived: curves": read(jrs.influence_curves, "values")(plain_std, X[:8], masses=[0, 0.3]),
    "derived: abc": lambda: jrs.abc_interval(plain_std, X),
    "verbatim": boot(jrs.verbatim(plain_std), X),
    "args": boot(lambda x, power: (x**power).mean(), X, args=(1.5,)),
    "scheme: one for each sample": boot(
        GAP, X, Y, scheme=(schemes.Stratified(STRATA), schemes.Clusters(EQUAL))
    ),
    "scheme: poisson, text clusters": boot(
        stats.mean, X, scheme=schemes.Poisson(LABELS.astype(str))
    ),
    "host, poisson": boot(HOST_STD, X, scheme=schemes.Poisson()),
    "pieces": in_pieces(plain_std, lambda rows: X[rows]),
    "pieces, paired": in_pieces(stats.corr, lambda rows: (X[rows], Y[rows])),
    "pieces, clusters": in_pieces(mean_in_arm, lambda rows: PANDAS[rows], "user"),
    "jackknife, blocks": read(jrs.jackknife, "replicates", "se", "bias")(
        plain_std, X, block_size=6
    ),
    "jackknife, blocks in order": jack(lambda x: (x[1:] * x[:-1]).mean(), X, block_size=5),
    "jackknife, named clusters": jack(revenue, PANDAS, clusters="user"),
    **{f"columns: {name}": boot(mean_in_arm, each) for name, each in CONTAINERS.items()},
    "columns: isin": boot(lambda d: jnp.mean(d.x, where=d.arm.isin(["a", "c"])), PANDAS),
    "columns: several": boot(lambda d: jnp.cov(jnp.asarray(d[["x", "y"]]).T), PANDAS),
    "columns: built-in": boot(stats.mean, POLARS[["x", "y"]]),
    "columns: named strata": boot(revenue, PANDAS, scheme=schemes.Stratified("arm")),
    "columns: influence": influence(mean_in_arm, PANDAS),
    "columns: permutation": permute(lambda a, b: revenue(a) - revenue(b), PANDAS[:15], PANDAS[15:]),
    "columns: validation": validate(models.linear(), PANDAS[["x", "k"]], PANDAS.y, key=3),
    "series": boot(lambda s: s.std(ddof=1), PANDAS.x),
    "host: pandas": boot(jrs.on_host(medians_by_arm), PANDAS),
    "host: polars": boot(jrs.on_host(lambda d: d.filter(pl.col("arm") == "b")["y"].std()), POLARS),
    "host: series": boot(jrs.on_host(lambda s: s.skew()), PANDAS.x),
    "host: unwrapped": boot(lambda d: d.y[d.arm == "b"].mean(), PANDAS),
    "host: jackknife": jack(jrs.on_host(medians_by_arm), PANDAS),
    "integers": boot(plain_std, COUNTS),
    "integers that index": boot(lambda k: jnp.asarray(Y)[k].mean(), COUNTS),
    "booleans": boot(stats.mean, FLAGS),
    "booleans, logic": boot(lambda a, b: (a & ~b).mean(), FLAGS, X > 1, paired=True),
    "omit": boot(stats.corr, GAPS, Y, nan_policy="omit"),
    "omit, unread column": boot(revenue, PANDAS.assign(x=GAPS, z=GAPS[::-1]), nan_policy="omit"),
    "propagate": boot(jnp.nanmean, GAPS, nan_policy="propagate"),
    "calibrated": from_200(lambda r: r.ci(0.8, "calibrated", n_inner=50), stats.mean, X),
    "calibrated, clusters": from_200(
        lambda r: r.ci(0.6, "calibrated", n_inner=50), plain_std, X, scheme=SCHEMES["clusters"]
    ),
    "studentized, formula": from_200(
        lambda r: r.ci(0.8, "studentized", se=lambda x: x.std() / 40**0.5), stats.mean, X
    ),
    "simultaneous": from_200(
        lambda r: [r.ci(0.8, alternative=a, simultaneous=True) for a in ("two-sided", "less")],
        stats.mean,
        TABLE,
    ),
    "pvalues": from_200(
        lambda r: [r.pvalue(1.1, a, m) for m in ALL_INTERVALS for a in ("two-sided", "less")],
        stats.mean,
        X,
    ),
    "pvalue, calibrated": from_200(
        lambda r: r.pvalue(1.1, method="calibrated", n_inner=50), stats.mean, X
    ),
    "mapped": from_200(lambda r: [r.map(variation).ci(0.8), r.map(variation).se], moments, X),
    "mapped, extended": lambda: (
        seeded(jrs.bootstrap)(moments, X).map(variation).extend(5).replicates
    ),
    "mapped jackknife": then(lambda r: r.map(variation).pseudo_values, jrs.jackknife, moments, X),
    "under grad": under_jit(lambda: jax.grad(se_of_std)(jnp.asarray(X))),
    "under vmap": under_jit(lambda: jax.vmap(se_of_std)(jnp.asarray(TABLE.T))),
    "adjusted": read(seeded(jrs.permutation_test), "pvalue", "pvalue_adjusted")(
        stats.welch_t, TABLE[:15], TABLE[15:], alternative="absolute"
    ),
    "wild test": wild(TABLE, Y, 1),
    "wild test, clusters": wild(TABLE, Y, 1, value=0.2, clusters=LABELS, alternative="less"),
    "wild test, webb": wild(PANDAS[["x", "user"]], Y, "x", clusters="user", weights="webb"),
    "wild test, exact": wild(X, Y, 0, clusters=np.arange(40) % 4, n_resamples=16),
    "wild interval": then(
        lambda r: r.ci(0.8), jrs.wild_test, X, Y, 0, clusters=LABELS, n_resamples=200, key=3
    ),
    "explain: sums": explained(plain_std, X),
    "explain: columns": explained(mean_in_arm, PANDAS),
    "explain: weights": explained(lambda x: jnp.median(x), X),
    "explain: rows": explained(lambda x: jnp.diff(x).std(), X),
    "explain: host": explained(HOST_STD, X),
}


def numbers_of(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float).tolist()
