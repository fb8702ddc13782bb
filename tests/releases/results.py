"""One result of every type, and all that a user can read from one."""

import contextlib
import inspect
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxresample as jrs
from jaxresample import models, schemes, stats
from tests.helpers import LAW, MEAN_GAP, MICE, MIXTURE
from tests.releases.calls import (
    ARMS,
    HOST_STD,
    LABELS,
    ONE_ALONE,
    PANDAS,
    POLARS,
    STRATA,
    TABLE,
    X,
    Y,
    medians_by_arm,
    moments,
    noise,
    numbers_of,
    revenue,
    variation,
)

MAKERS = {
    "bootstrap": lambda: jrs.bootstrap(stats.corr, *LAW, key=0, n_resamples=300),
    "pytree": lambda: jrs.bootstrap(
        lambda x: {"mean": x.mean(), "sd": x.std()}, MIXTURE, key=0, n_resamples=300
    ),
    "moments alone": lambda: jrs.bootstrap(
        stats.lowess([560, 600, 640], 1),
        *LAW,
        key=0,
        keep_replicates=False,
        scheme=schemes.Bayesian(),
    ),
    "blocks": lambda: jrs.bootstrap(
        stats.mean, MIXTURE, key=0, n_resamples=300, scheme=schemes.Blocks(4)
    ),
    "jackknife": lambda: jrs.jackknife(stats.ols, *LAW),
    "infinitesimal": lambda: jrs.infinitesimal_jackknife(stats.corr, *LAW),
    "positive": lambda: jrs.positive_jackknife(stats.corr, *LAW),
    "curves": lambda: jrs.influence_curves(stats.corr, *LAW, masses=[0, 0.1, 0.3]),
    "ideal": lambda: jrs.ideal_bootstrap(stats.mean, MICE[0][:5]),
    "permutation": lambda: jrs.permutation_test(MEAN_GAP, *MICE, key=0, n_resamples=300),
    "parametric": lambda: jrs.parametric_test(*MICE),
    "validation": lambda: jrs.cross_validate(models.linear(), *LAW),
    "bootstrap error": lambda: jrs.bootstrap_error(models.linear(), *LAW, key=0),
    "selection": lambda: jrs.select_model({d: models.polynomial(d) for d in (1, 2)}, *LAW),
}


def two_means(x):
    return {"root": (x**0.5).mean(), "log": jnp.log(x).mean()}


def boot(statistic, *data, **options):
    return jrs.bootstrap(statistic, *data, key=0, n_resamples=300, **options)


# Added with c4adaa4. These may warn, and may print long tables.
MORE_MAKERS = {
    "grouped": lambda: boot(two_means, X, by=STRATA),
    "grouped, two columns": lambda: jrs.jackknife(revenue, PANDAS, by=["arm", "half"]),
    "grouped, polars": lambda: boot(revenue, POLARS, by="half"),
    "grouped, dates": lambda: jrs.jackknife(
        stats.mean, X, by=np.datetime64("2024-02-28") + STRATA.astype("m8[D]")
    ),
    "grouped, one failed": lambda: jrs.jackknife(stats.mean, X, by=ONE_ALONE),
    "grouped, mapped": lambda: jrs.jackknife(moments, X, by=ARMS).map(variation),
    "wild": lambda: jrs.wild_test(X, Y, 0, clusters=LABELS, key=0, n_resamples=300),
    "wild, exact": lambda: jrs.wild_test(
        POLARS[["x", "k"]], POLARS["y"], "x", value=1, clusters=np.arange(40) % 8
    ),
    "mapped": lambda: boot(two_means, X).map(lambda t: {"square": t["root"] ** 2}),
    "mapped jackknife": lambda: jrs.jackknife(moments, X).map(variation),
    "doubted": lambda: jrs.jackknife(stats.median, X),
    "some failed": lambda: boot(lambda x: (x.mean() - 0.8) ** 0.5, X),
    "pandas": lambda: boot(stats.mean, PANDAS[["x", "y"]]),
    "polars": lambda: boot(stats.ols, POLARS[["x", "k"]], POLARS["y"]),
    "named by a Series": lambda: boot(jrs.on_host(medians_by_arm), PANDAS),
    "two samples": lambda: boot(MEAN_GAP, X, Y[:25]),
    "strata": lambda: boot(stats.mean, X, scheme=schemes.Stratified(ARMS)),
    "strata, read by place": lambda: boot(
        lambda x: x[::2].mean() / x[1::2].mean(), X, scheme=schemes.Stratified(STRATA)
    ),
    "strata, many rows": lambda: boot(
        HOST_STD, noise(1100), scheme=schemes.Stratified(np.arange(1100) % 2)
    ),
    "clusters": lambda: boot(stats.mean, X, scheme=schemes.Clusters(LABELS)),
    "subsample": lambda: boot(stats.mean, X, scheme=schemes.Subsample(9)),
    "pieces": lambda: boot(stats.mean, jrs.Batches([X[:7], X[7:]]), scheme=schemes.Poisson()),
    "many rows": lambda: boot(stats.mean, noise(17_000)),
    "float32": lambda: boot(stats.mean, X.astype(np.float32)),
    "delete-d": lambda: jrs.jackknife(stats.mean, X[:8], d=3),
    "block jackknife": lambda: jrs.jackknife(stats.mean, X, block_size=6),
    "several tests": lambda: jrs.permutation_test(
        stats.welch_t, TABLE[:15], TABLE[15:], key=0, n_resamples=300
    ),
    "bootstrap test": lambda: jrs.bootstrap_test(MEAN_GAP, *MICE, key=0, n_resamples=300),
}


def numbers_in(result):
    """Its attributes and intervals, and those of a function of it."""
    if isinstance(result, jrs.GroupedResult):
        return {f"{label} {k}": v for label in result for k, v in numbers_in(result[label]).items()}
    numbers = {}
    for name in dir(result):
        value = None if name[0] == "_" else getattr(result, name)
        if value is not None and not isinstance(value, str) and not inspect.ismethod(value):
            numbers[name] = value
    if hasattr(result, "ci"):
        numbers["ci"] = [result.ci(), result.ci(0.8, alternative="less")]
    if isinstance(result, jrs.BootstrapResult) and result.replicates is not None:
        with contextlib.suppress(ValueError):  # Subsamples have no BC.
            numbers["other ci"] = [result.ci(0.8, m) for m in ("normal", "basic", "bc")]
        numbers["band"] = result.ci(0.8, simultaneous=True)
        numbers["pvalue"] = result.pvalue(jax.tree.map(lambda t: 1.0123 * t, result.estimate))
    if hasattr(result, "map") and getattr(result, "replicates", None) is not None:
        # BCa after `map` reads the stored jackknife.
        numbers["mapped ci"] = result.map(lambda t: jax.tree.leaves(t)[0] ** 3).ci(0.8)
    return {name: numbers_of(value) for name, value in numbers.items()}


def frame_of(result):
    """The library of its frame, and the columns, with labels as text."""
    frame = result.to_frame()
    columns = {
        name: [x if isinstance(x, float) else str(x) for x in frame[name].to_list()]
        for name in frame.columns
    }
    return {"library": type(frame).__module__.partition(".")[0], **columns}


def contents(result):
    """Its numbers, dict, frame, printed lines and plotted lines, as JSON would give them back."""
    panels = np.ravel(result.plot())
    plot = numbers_of([line.get_xydata() for panel in panels for line in panel.lines])
    plt.close("all")
    return {
        "numbers": numbers_in(result) | {"plot": plot},
        "dict": json.loads(json.dumps(result.to_dict(), default=str)),
        "frame": frame_of(result),
        "printed": repr(result).splitlines(),
    }
