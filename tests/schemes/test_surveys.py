"""`Survey`, `ReplicateWeights` and `jackknife(strata=)`, against the textbook and R's survey 4.5.

In the R calls, d is `FRAME`, and s is svydesign(~psu, strata=~h, weights=~w, data=d, nest=TRUE).
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample.schemes import ReplicateWeights, Survey
from tests.helpers import close, se_near


def _frame():
    """Strata of 2, 3, 4 and 5 clusters, whose labels repeat. Domain "a" misses one of each."""
    i = np.arange(120)
    h = np.searchsorted([0, 20, 50, 90], i, "right")
    d = pd.DataFrame({"h": h, "psu": i // 2 % (h + 1), "w": 10 + 7 * i % 13, "x": 2 + np.cos(i)})
    d["N"] = np.array([4, 5, 40, 6])[h - 1]
    d["y"] = 3 + np.sin(i * i) + d.x * d.psu / 2
    d["g"] = np.where((d.psu > 0) & (i % 3 == 0), "a", "b")
    for k in range(8):
        d[f"r{k}"] = d.w * np.where(((d.psu + 1) * (h + 2) * (k + 1) + k // 3) % 5 < 2, 1.5, 0.5)
    return d.set_axis(i[::-1] + 1000)


FRAME = _frame()
COLUMNS = [f"r{k}" for k in range(8)]
DESIGN, LABELS = Survey("w", "h", "psu"), {"strata": "h", "clusters": "psu"}
FAY = ReplicateWeights("w", COLUMNS, scale=1 / (8 * 0.5**2))

# The estimate, se and degf() of svytotal(~y, ...).
R_TOTAL = 8108.1238152876, 552.1757341953, 10  # s
R_FPC = 8108.1238152876, 431.4768418768, 10  # s with fpc=~N
R_ROWS = 8108.1238152876, 281.4035040174, 116  # s with ~1 for ~psu
R_DOMAIN = 1940.8571742587, 543.7984222673, 5  # subset(s, g == "a")


def total(d):
    return (d["w"] * d["y"]).sum()


def mean(d):
    return np.average(d["y"], weights=d["w"])


def ratio(d):
    return total(d) / (d["w"] * d["x"]).sum()


def has_degrees(result, degrees, centre=None):
    centre = result.estimate if centre is None else centre
    close(result.ci(0.9), scipy.stats.t.interval(0.9, degrees, centre, result.se))
    assert f"t interval on {degrees} degrees of freedom" in repr(result)


def agrees_with_r(boot, figures):
    close(boot.estimate, figures[0])
    se_near(boot, figures[1])
    has_degrees(boot, figures[2])


def drawn_weights(scheme, count):
    options = {"key": 0, "scheme": scheme, "n_resamples": count}
    return jrs.bootstrap(lambda d: d["w"], FRAME, **options).replicates


@pytest.mark.parametrize(
    ("scheme", "figures"),
    [(DESIGN, R_TOTAL), (Survey("w", "h", "psu", "N"), R_FPC), (Survey("w", FRAME.h), R_ROWS)],
    ids=["clusters", "fpc", "rows"],
)
def test_the_bootstrap_of_a_total_agrees_with_r(scheme, figures):
    agrees_with_r(jrs.bootstrap(total, FRAME, key=0, scheme=scheme, n_resamples=50_000), figures)


def test_each_stratum_draws_one_cluster_fewer_than_it_has():
    factors = pd.DataFrame(drawn_weights(DESIGN, 50).T, FRAME.index).div(FRAME.w, axis=0)
    clusters = factors.groupby([FRAME.h, FRAME.psu])
    close(clusters.max(), clusters.min())
    for h, own in clusters.max().groupby("h"):
        times = own * h / (h + 1)
        close(times, times.round())
        close(times.sum(), h)


def weighted_median(d):
    order = jnp.argsort(d["y"])
    below = jnp.cumsum(d["w"][order])
    return d["y"][order][jnp.argmax(below >= 0.5001 * below[-1])]


def regression(d):
    x = jnp.column_stack([jnp.ones(len(d)), d["x"]])
    return jnp.linalg.solve(x.T @ (d["w"][:, None] * x), x.T @ (d["w"] * d["y"]))


FUNCTIONS = {
    "mean": mean,
    "ratio": ratio,
    "regression": regression,
    "median": weighted_median,
    "variance": lambda d: np.average((d["y"] - mean(d)) ** 2, weights=d["w"]),
    "squared weights": lambda d: d["w"].sum() ** 2 / (d["w"] ** 2).sum(),
    "shares": lambda d: (d["w"] / d["w"].sum() * d["y"]).sum(),
    "over len": lambda d: (d["w"] * d["y"]).mean() + total(d) / len(d),
    "unweighted centre": lambda d: (d["w"] * (d["y"] - d["y"].mean()) ** 2).sum() / d["x"].sum(),
    "shifted weights": lambda d: ((d["w"] + 1) * d["y"]).sum(),
    "heavy rows": lambda d: jnp.mean(d["y"], where=d["w"] > 12),
    "masked": lambda d: jnp.sum(d["w"] * d["y"], where=d["g"] == "b"),
    "by a label": lambda d: jax.ops.segment_sum(d["w"] * d["y"], d["h"] - 1, 4),
    "pandas": lambda d: (d.w * d.y)[d.g == "b"].sum() / d.loc[d.g == "b", "w"].sum(),
    "host": jrs.on_host(lambda d: (d.w * d.y).groupby(d.g).sum().to_numpy()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_replicate_is_the_function_on_other_weights(name):
    function, before = FUNCTIONS[name], FRAME.copy()

    def by_loop(weights):
        frames = [FRAME.assign(w=each).reset_index(drop=True) for each in weights]
        if name in ("pandas", "host"):
            return [function(each) for each in frames]
        with jax.enable_x64():
            return [function(Arrays(each)) for each in frames]

    boot = jrs.bootstrap(function, FRAME, key=0, scheme=DESIGN, n_resamples=12)
    close(boot.replicates, by_loop(drawn_weights(DESIGN, 12)))
    published = jrs.bootstrap(function, FRAME, scheme=FAY)
    close(published.replicates, by_loop(FRAME[COLUMNS].to_numpy().T))
    pd.testing.assert_frame_equal(FRAME, before)


class Arrays(dict):
    """A frame's columns, with the frame's length."""

    def __init__(self, frame):
        super().__init__({name: column.to_numpy() for name, column in frame.items()})

    def __len__(self):
        return len(self["y"])


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("kind", [pl.DataFrame, dict, lambda x: {**x, "w": pd.Series(x["w"])}])
def test_whole_weights_become_fractions_in_any_container(kind, host):
    data = kind({name: FRAME[name].to_numpy() for name in ("y", "w", "h", "psu")})
    function = jrs.on_host(total) if host else total
    boot = jrs.bootstrap(function, data, key=0, scheme=DESIGN, n_resamples=12)
    close(boot.replicates, drawn_weights(DESIGN, 12) @ FRAME.y.to_numpy())


def test_a_domain_keeps_its_empty_clusters():
    options = {"key": 0, "scheme": DESIGN, "n_resamples": 20_000}
    agrees_with_r(jrs.bootstrap(total, FRAME, by="g", **options)["a"], R_DOMAIN)
    gaps = FRAME.assign(y=FRAME.y.where(FRAME.g == "a"))
    agrees_with_r(jrs.bootstrap(total, gaps, nan_policy="omit", **options), R_DOMAIN)


def test_a_lone_cluster_is_refused_unless_it_was_taken_whole():
    frame = pd.concat([FRAME, FRAME[:1].assign(h=99, N=1)])
    for by in (None, "g"):
        with pytest.raises(ValueError, match="only one cluster in stratum '99'"):
            jrs.bootstrap(total, frame, key=0, scheme=DESIGN, by=by)
        with pytest.raises(ValueError, match="only one cluster in stratum '99'"):
            jrs.jackknife(total, frame, by=by, **LABELS)
    boot = jrs.bootstrap(total, frame, key=0, scheme=Survey("w", "h", "psu", "N"))
    agrees_with_r(boot, (total(frame), *R_FPC[1:]))


def test_two_surveys_add_their_variances():
    schemes = DESIGN, Survey("w", "h", "psu", "N")
    boot = jrs.bootstrap(lambda a, b: total(a) - total(b), FRAME, FRAME, key=0, scheme=schemes)
    se_near(boot, np.hypot(R_TOTAL[1], R_FPC[1]))


def test_a_band_allows_for_the_degrees_of_freedom():
    # The totals of separate strata are independent, so Šidák's level holds for each.
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"h": np.arange(24) // 8, "w": 5.0, "y": rng.normal(size=24)})

    def totals(d):
        return {h: (d.w * d.y * (d.h == h)).sum() for h in range(3)}

    boot = jrs.bootstrap(totals, d, key=0, scheme=Survey("w", "h"))
    band = boot.to_frame(simultaneous=True)
    sidak = scipy.stats.t.ppf((1 + 0.95 ** (1 / 3)) / 2, 21)
    close((band.high - band.estimate) / band.se, [sidak] * 3, rtol=0.04)

    # Two clusters give replicates of the estimate ± se, and one component needs no widening.
    two = jrs.bootstrap(total, d[:2], key=0, scheme=Survey("w"))
    close(two.ci(simultaneous=True), scipy.stats.t.interval(0.95, 1, two.estimate, two.se))
    for side in ("less", "greater"):
        close(two.ci(alternative=side, simultaneous=True), two.ci(alternative=side))


def test_a_survey_result_extends_maps_and_pickles():
    boot = jrs.bootstrap(total, FRAME, key=0, scheme=DESIGN, n_resamples=500)
    unkept = jrs.bootstrap(total, FRAME, key=0, scheme=DESIGN, keep_replicates=False)
    close(boot.extend(9499).ci(), unkept.ci())
    has_degrees(pickle.loads(pickle.dumps(boot.map(np.log))), 10)
    close(boot.pvalue(7000), 2 * scipy.stats.t.sf((boot.estimate - 7000) / boot.se, 10))


@pytest.mark.parametrize("scheme", [Survey("w", FRAME.h, FRAME.psu), FAY], ids=["drawn", "listed"])
def test_a_traced_call_gives_the_same(scheme):
    def summaries(y, w):
        data = {"y": y, "w": w} | {name: FRAME[name].to_numpy() for name in COLUMNS}
        boot = jrs.bootstrap(ratio_to_weight, data, key=0, scheme=scheme, n_resamples=200)
        band = () if scheme is FAY else boot.ci(simultaneous=True)
        return jnp.array([boot.se, *boot.ci(), boot.pvalue(3.5), *band])

    def ratio_to_weight(d):
        return total(d) / d["w"].sum()

    columns = FRAME.y.to_numpy(), FRAME.w.to_numpy()
    close(jax.jit(summaries)(*columns), summaries(*columns), rtol=2e-4)


def test_published_weights_agree_with_r():
    # q <- svrepdesign(data=d, weights=~w, repweights="r[0-7]", type="Fay", rho=0.5, mse=TRUE)
    # m <- svymean(~y + x, q); SE(m); vcov(m); degf(q); confint(m, df=degf(q))
    def means(d):
        return np.average(d[["y", "x"]].to_numpy(), axis=0, weights=d["w"])

    for keep in (True, False):
        boot = jrs.bootstrap(means, FRAME, scheme=FAY, keep_replicates=keep)
        boot = pickle.loads(pickle.dumps(boot))
        close(boot.se, [0.312081425652, 0.074129950544])
        close(boot.cov, [[0.097394816237, 0.004653552294], [0.004653552294, 0.005495249568]])
        close(boot.ci(), [[3.378614056094, 1.812803869342], [5.111567949443, 2.224439346014]])
        assert not boot.mc_error.any()
        assert "8 resamples; t interval on 4 degrees of freedom" in repr(boot)


def test_a_domain_of_published_weights_agrees_with_r():
    # confint(svymean(~y, subset(q, g == "a")), df=4)
    gaps = FRAME.assign(y=FRAME.y.where(FRAME.g == "a"))
    grouped = jrs.bootstrap(mean, FRAME, scheme=FAY, by="g")
    for boot in (grouped["a"], jrs.bootstrap(mean, gaps, scheme=FAY, nan_policy="omit")):
        close(boot.ci(), [3.7256007823688, 5.8352719972308])


def test_published_replicates_give_nothing_but_a_variance():
    boot = jrs.bootstrap(total, FRAME, scheme=FAY)
    for use in (
        lambda: boot.ci(method="percentile"),
        lambda: boot.map(np.log).pvalue(method="basic"),
        lambda: boot.ci(simultaneous=True),
        lambda: boot.extend(10),
    ):
        with pytest.raises(ValueError, match="fixed list"):
            use()


@pytest.mark.parametrize("scheme", [DESIGN, FAY], ids=["drawn", "listed"])
def test_a_statistic_that_ignores_the_weights_is_noticed(scheme):
    options = {"key": 0, "scheme": scheme, "n_resamples": 20}
    with pytest.raises(ValueError, match="does not read the column 'w'"):
        jrs.bootstrap(lambda d: d["y"].mean(), FRAME, **options)
    with pytest.warns(jrs.ResampleWarning, match="weights the rows by the column 'w'"):
        jrs.bootstrap(jrs.on_host(lambda d: d["y"].median() + len(d.index)), FRAME, **options)
    with pytest.warns(jrs.ResampleWarning, match="weights moves raw, so its se is zero"):
        jrs.bootstrap(lambda d: {"total": total(d), "raw": d["y"].mean()}, FRAME, **options)


def test_a_survey_refuses_bca_and_names_its_own_interval():
    boot = jrs.bootstrap(total, FRAME, key=0, scheme=DESIGN, n_resamples=20)
    with pytest.raises(ValueError, match="Use method='t'"):
        boot.ci(method="bca")


def test_mistakes_name_their_fix():
    def run(scheme, *data):
        return lambda: jrs.bootstrap(total, *(data or [FRAME]), key=0, scheme=scheme)

    for error, message, call in [
        (TypeError, "name of a column", lambda: Survey(FRAME.w)),
        (ValueError, "no column 'wt'", run(Survey("wt"))),
        (ValueError, "length 3", run(Survey("w", clusters=[1, 2, 3]))),
        (ValueError, "not a sampling fraction", run(Survey("w", "h", "psu", 1 / FRAME.N))),
        (ValueError, "fpc varies within stratum '1'", run(Survey("w", "h", "psu", "w"))),
        (TypeError, "list of names", lambda: ReplicateWeights("w", "r0", 1)),
        (ValueError, "not 'w'", lambda: ReplicateWeights("w", ["w", "r0"], 1)),
        (ValueError, "positive", lambda: ReplicateWeights("w", COLUMNS, 0)),
        (ValueError, "'r3' has a missing", run(FAY, FRAME.assign(r3=np.nan))),
        (ValueError, "add the variances", run((FAY, FAY), FRAME, FRAME)),
        (ValueError, "use 'normal'", lambda: run(None)().ci(method="t")),
        (ValueError, "Drop d=", lambda: jrs.jackknife(total, FRAME, strata="h", d=2)),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_the_stratified_jackknife_of_a_total_is_the_textbook_variance():
    jack = jrs.jackknife(total, FRAME, **LABELS)
    totals = (FRAME.w * FRAME.y).groupby([FRAME.h, FRAME.psu]).sum().groupby("h")
    close(jack.se**2, (totals.size() * totals.var()).sum())
    rows, groups = (
        jrs.jackknife(total, FRAME, **x) for x in ({"strata": "h"}, {"by": "g", **LABELS})
    )
    for result, figures in [(jack, R_TOTAL), (rows, R_ROWS), (groups["a"], R_DOMAIN)]:
        close([result.estimate, result.se], figures[:2])
        has_degrees(pickle.loads(pickle.dumps(result)), figures[2])


def test_the_stratified_jackknife_has_the_replicates_of_r():
    # sort(svyratio(~y, ~x, as.svrepdesign(s, "JKn"), return.replicates=TRUE)$replicates)
    expected = """1.996004742059 2.022396725732 2.045448073782 2.058740288744 2.068950025080
    2.074264295013 2.103468841374 2.112176213575 2.130661810794 2.130738382325 2.136378000387
    2.161451125846 2.201459200683 2.209107509453"""
    jack = jrs.jackknife(ratio, FRAME, **LABELS)
    close(np.sort(jack.replicates), np.array(expected.split(), float))


def test_on_the_host_the_stratified_jackknife_needs_two_clusters_a_stratum():
    pairs, on_host = FRAME.assign(psu=FRAME.psu % 2), jrs.on_host(ratio)
    jacks = [jrs.jackknife(each, pairs, **LABELS) for each in (ratio, on_host)]
    close(jacks[0].replicates, jacks[1].replicates)
    with pytest.raises(TypeError, match=r"schemes\.Survey takes any function"):
        jrs.jackknife(on_host, FRAME, **LABELS)
