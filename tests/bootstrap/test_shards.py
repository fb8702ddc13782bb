"""Rows that are sharded over devices stay there, and give the results of one device."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxresample as jrs
from jaxresample import schemes, stats
from jaxresample._bootstrap import stream, stream_shards
from tests.gpu_routes import as_on_a_gpu
from tests.helpers import close

ROWS = 4 * 4099  # Every other device starts on an odd row, and each has more than a block.
RNG = np.random.default_rng(6)
X = RNG.lognormal(size=ROWS)
Y = X + RNG.normal(size=ROWS)
USERS = RNG.integers(-500, 500, ROWS)

bootstrap = functools.partial(jrs.bootstrap, key=3, n_resamples=60, scheme=schemes.Poisson())
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def small_steps(monkeypatch, x64):
    monkeypatch.setattr(stream, "_MOST_ROWS_IN_A_BLOCK", stream.SLICE_ROWS)
    monkeypatch.setattr(stream_shards, "_CPU_STEP", 1)


@pytest.fixture
def no_gathering(monkeypatch):
    """Fails any call that takes the route for rows in one place, unless it has NumPy's."""

    def guarded(call, *options, usual=stream_shards.bootstrap_sample, **named):
        assert not any(isinstance(x, jax.Array) for x in jax.tree.leaves(call.data))
        return usual(call, *options, **named)

    monkeypatch.setattr(stream_shards, "bootstrap_sample", guarded)


def spread(tree, kind=AxisType.Auto, shape=(4,), axes="a"):
    names = ("a", "b")[: len(shape)]
    mesh = jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))
    return jax.device_put(tree, NamedSharding(mesh, jax.P(axes)))


def numbers(result):
    ends = result.ci(0.5)
    return jax.tree.leaves([result.estimate, result.replicates, result.se, result.bias, *ends])


def same(found, expected, rtol=1e-8):
    for pair in zip(found, expected, strict=True):
        close(*pair, rtol=rtol, atol=rtol * 1e-2)


def line(x, y):
    return jnp.polyfit(x, y, 1)


@pytest.mark.usefixtures("no_gathering")
@pytest.mark.parametrize(
    ("statistic", "data"),
    [
        (lambda x: x.std(ddof=1), [X + 1e9]),
        pytest.param(stats.corr, [X, Y], marks=slow),
        pytest.param(line, [X, Y], marks=slow),
        pytest.param(
            lambda d: d["x"].mean(where=d["k"] & 1 > 0), [{"x": X, "k": USERS}], marks=slow
        ),
        pytest.param(stats.accuracy, [X > 1, Y > 1], marks=slow),
        pytest.param(np.mean, [X[:8]], marks=slow),
    ],
    ids=["far from zero", "built-in", "least squares", "integers", "classes", "two rows each"],
)
def test_four_devices_give_the_results_of_one(statistic, data):
    call = functools.partial(bootstrap, statistic, paired=True)
    same(numbers(call(*spread(data))), numbers(call(*data)), rtol=1e-6)


@slow
@pytest.mark.usefixtures("no_gathering")
@pytest.mark.parametrize(
    "layout",
    [(AxisType.Auto,), (AxisType.Explicit,), (AxisType.Explicit, (2, 2), "b")],
    ids=["auto", "explicit", "one of two axes"],
)
def test_under_jit_only_totals_cross(layout):
    def run(x):
        return numbers(bootstrap(lambda v: v.std(), x))

    x = spread(X, *layout)
    compiled = jax.jit(run).lower(x).compile()
    same(compiled(x), run(X))
    same(run(x), run(X))
    text = compiled.as_text()
    assert not re.search(rf"all-gather|all-to-all|collective-permute|\[{ROWS}[],]", text)


@slow
def test_a_gpu_s_routes_give_the_same():
    def run(x):
        return numbers(bootstrap(stats.std, x))

    with as_on_a_gpu():
        found = run(spread(X[:400])), jax.jit(run)(spread(X[:400]))
    for each in found:
        same(each, run(X[:400]))


@slow
def test_under_a_mesh_in_float32_with_gradients():
    def error(x, y):
        return bootstrap(line, x, y, paired=True).se[0]

    expected = jax.value_and_grad(error)(X[:400], Y[:400])
    with jax.enable_x64(False):
        data = spread([X[:400], Y[:400]], AxisType.Explicit)
        with jax.set_mesh(data[0].sharding.mesh):
            found = jax.jit(jax.value_and_grad(error))(*data)
    close(found[0], expected[0], rtol=1e-4)
    close(found[1], expected[1], rtol=1e-3, atol=1e-4 * abs(expected[1]).max())


@slow
@pytest.mark.usefixtures("no_gathering")
def test_a_cluster_s_rows_may_lie_on_any_device():
    def run(x, labels):
        return bootstrap(np.mean, x, scheme=schemes.Poisson(labels)).replicates

    expected, (x, users) = run(X, USERS), spread([X, USERS])
    same([run(x, users), run(x, USERS), jax.jit(run)(x, users)], [expected] * 3)
    named = bootstrap(np.mean, x, scheme=schemes.Poisson(USERS.astype(str)))
    same([named.replicates], [run(X, USERS.astype(str))])
    columns = bootstrap(stats.mean, {"x": x, "user": users}, scheme=schemes.Poisson("user"))
    same([columns.replicates["x"]], [expected])


@slow
def test_what_needs_the_rows_together_still_works():
    x, holes, late = X[:400], np.where(X[:400] > 5, np.nan, X[:400]), np.arange(400) > 300
    calls = [
        (lambda x: bootstrap(np.mean, x, scheme=None).replicates, x),
        (lambda x: bootstrap(stats.median, x).replicates, x),
        (lambda x: bootstrap(np.mean, x).extend(7).replicates, x),
        (lambda x: bootstrap(np.mean, x).ci(0.5, se=stats.std), x),
        (lambda x: bootstrap(np.mean, x, nan_policy="omit").replicates, holes),
        (lambda x: bootstrap(lambda v: v.var(where=v > 1e8), x).replicates, x + 1e9 * late),
    ]
    for call, data in calls:
        close(call(spread(data)), call(data))
    with pytest.raises(ValueError, match="missing value"):
        bootstrap(np.mean, spread(holes))


@slow
def test_under_jit_sums_that_cancel_give_nan_and_never_a_wrong_number():
    @jax.jit
    def run(x, far):
        result = bootstrap(lambda x, far: x.std(where=far), x, far, paired=True)
        return jnp.stack([result.estimate, result.se])

    x, far = Y[:4000] - X[:4000], USERS[:4000] > 200
    expected = np.asarray(run(x, far))
    with jax.enable_x64(False):
        offsets = np.geomspace(1, 2000, 150)
        # Each is awaited: XLA's CPU collectives can deadlock if many launches are in flight.
        found = np.array([run(*spread([x + each * far, far])).tolist() for each in offsets])
    kept = ~np.isnan(found).all(axis=1)
    assert kept[offsets < 20].all()
    assert (abs(found[kept] - expected) < expected[1] / 10).all()


@slow
def test_classes_and_clusters_are_checked_in_every_row():
    labels = (X[:4000] > 1).astype(int)
    with pytest.raises(ValueError, match="two classes"):
        bootstrap(stats.f1, *spread([labels, np.where(np.arange(4000) == 1777, 2, labels)]))
    with pytest.raises(ValueError, match="single cluster"):
        bootstrap(np.mean, spread(X[:4000]), scheme=schemes.Poisson(spread(0 * labels)))
    with pytest.warns(jrs.ResampleWarning, match="only 9 clusters"):
        bootstrap(np.mean, spread(X[:4000]), scheme=schemes.Poisson(spread(np.arange(4000) // 450)))


@slow
@pytest.mark.usefixtures("no_gathering")
def test_an_argument_may_lie_on_the_mesh():
    def run(x):
        return bootstrap(lambda v, centre: abs(v - centre).mean(), x, args=(x.mean(),)).replicates

    close(run(spread(X[:400], AxisType.Explicit)), run(X[:400]))


def test_extend_is_not_moved_by_later_changes_to_numpy_arrays():
    def gap(d, shift):
        return (d["x"] - d["y"] * shift).mean()

    columns, shift = {"y": Y[:400].copy(), "x": spread(X[:400])}, np.array(2.0)
    result = bootstrap(gap, columns, args=(shift,), n_resamples=53)
    columns["y"][:], shift[...], columns["x"] = 0, 0, None
    expected = bootstrap(gap, {"y": Y[:400], "x": X[:400]}, args=(2.0,))
    close(result.extend(7).replicates, expected.replicates)


def test_gathering_under_jit_asks_for_the_mesh():
    with pytest.raises(ValueError, match=r"must gather its rows.*set_mesh"):
        jax.jit(lambda x: bootstrap(stats.median, x).se)(spread(X[:400], AxisType.Explicit))


@slow
def test_a_traced_call_serves_one_mesh_after_another():
    def se(x):
        return jrs.bootstrap(jnp.mean, x, key=0, n_resamples=50).se

    x = np.random.default_rng(0).normal(size=64)
    for kind, axes in ((AxisType.Explicit, "a"), (AxisType.Auto, "a"), (AxisType.Auto, "b")):
        mesh = jax.make_mesh((4,), (axes,), axis_types=(kind,))
        close(jax.jit(se)(jax.device_put(x, NamedSharding(mesh, jax.P()))), se(x))
