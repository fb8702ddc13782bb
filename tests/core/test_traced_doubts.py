"""A result that leaves a transformation shows the doubts of the same call outside it."""

import functools
import pickle
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from jaxresample import schemes, splits, stats

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")

X = np.random.default_rng(0).normal(size=24)
ONE_POSITIVE = np.where(np.arange(24) == 3, 1.0, 0)
RATINGS = np.repeat([1.0, 2, 3, 4, 5], [2, 6, 14, 22, 6])
bootstrap = functools.partial(jrs.bootstrap, key=0, n_resamples=400)
PREDICTS_X = jrs.Model(lambda x, y: y.mean(), lambda _, x: x)
LOG_OF_MEAN = jrs.Model(lambda x, y: jnp.log(y.mean()), lambda fit, x: fit + 0 * x)


def log_mean(x):
    return jnp.log(x.mean())


def doubts(result):
    return result.to_dict().get("doubts", [])


def case(name, words, call, data=X, quick=False):
    return pytest.param(words, call, data, id=name, marks=[] if quick else pytest.mark.slow)


CASES = [
    case("median", "not smooth", lambda x: jrs.jackknife(lambda v: jnp.median(v), x), quick=True),
    case("built-in median", "flat, and", lambda x: jrs.jackknife(stats.median, x), RATINGS),
    case("flat", "is flat", lambda x: jrs.jackknife(lambda v: jnp.sign(v.mean() + 9), x)),
    case("failed", "1 of 24", lambda x: jrs.jackknife(log_mean, x), ONE_POSITIVE),
    case("undefined", "sample itself", lambda x: jrs.jackknife(log_mean, x), X - 9),
    case("coarse", "rounding", lambda x: jrs.jackknife(stats.mean, x), 1e15 + np.arange(8)),
    case("mapped", "not smooth", lambda x: jrs.jackknife(stats.median, x).map(jnp.log), X - 9),
    case("groups", "Groups 0, 1", lambda x: jrs.jackknife(stats.median, x, by=np.arange(24) % 2)),
    case("maximum", "an extreme", lambda x: bootstrap(jnp.max, x), quick=True),
    case("ties", "Ties in", lambda x: bootstrap(stats.median, x), RATINGS),
    case("infinite", "their rank", lambda x: bootstrap(log_mean, x).extend(99), ONE_POSITIVE),
    case(
        "far",
        "far outside",
        lambda x: bootstrap(lambda v: (v[None] == v[:, None]).sum(), x),
        np.arange(99.0),
    ),
    case("blind", "never moves", lambda x: bootstrap(jnp.max, x, scheme=schemes.Bayesian())),
    case("steps", "not smooth", lambda x: jrs.infinitesimal_jackknife(lambda v: jnp.median(v), x)),
    case(
        "no slope",
        "all zero",
        lambda x: jrs.infinitesimal_jackknife(stats.mean, x).map(jnp.floor),
    ),
    case(
        "test",
        "replicates failed",
        lambda x: jrs.permutation_test(lambda a, b: jnp.log(a.sum()), x[:2], x[2:]),
        np.array([3.0, -1, 2, -5, 1]),
        quick=True,
    ),
    case(
        "class",
        "tests class 0, 1, 2 with",
        lambda y: jrs.cross_validate(PREDICTS_X, y, y, splits.KFold(3), loss="zero_one"),
        np.arange(24.0) // 8,
    ),
    case(
        "logits",
        "like logits",
        lambda x: jrs.cross_validate(PREDICTS_X, x, 1.0 * (x > 0), loss="zero_one"),
    ),
    case(
        "held out",
        "held-out losses",
        lambda y: jrs.cross_validate(LOG_OF_MEAN, y, y),
        ONE_POSITIVE,
    ),
    case(
        "fits",
        "infinite loss",
        lambda y: jrs.bootstrap_error(LOG_OF_MEAN, y, y, key=0, n_resamples=50),
        ONE_POSITIVE,
        quick=True,
    ),
]


@pytest.mark.parametrize(("words", "call", "data"), CASES)
def test_jit_returns_the_doubts_of_the_eager_call(words, call, data):
    with jax.enable_x64(True):
        eager, traced = call(data), jax.jit(call)(data)
        assert doubts(traced) == doubts(eager)
        assert jax.tree.structure(traced) == jax.tree.structure(eager)
        assert words in " ".join(repr(traced).split())


@pytest.mark.parametrize(
    "method",
    [
        jrs.jackknife,
        pytest.param(functools.partial(bootstrap, n_resamples=2000), marks=pytest.mark.slow),
        pytest.param(jrs.infinitesimal_jackknife, marks=pytest.mark.slow),
    ],
)
def test_an_ordinary_call_stays_silent(method):
    with warnings.catch_warnings(action="error"):
        assert not doubts(jax.jit(lambda x: method(lambda v: v.mean() ** 2 + v.mean(), x))(X))


@pytest.fixture(scope="module")
def batch():
    labels = np.arange(24) % 4
    rows = np.stack([ONE_POSITIVE, X + 9, X - 9])
    return jax.jit(jax.vmap(lambda x: jrs.jackknife(log_mean, x, clusters=labels)))(rows)


def member(batch, at):
    return jax.tree.map(lambda leaf: leaf[at], batch)


def test_each_member_of_a_batch_has_its_own_doubts(batch):
    found = [" ".join(doubts(member(batch, at))) for at in range(3)]
    assert all("4 clusters" in each for each in found)
    assert ["1 of 4 replicates failed" in each for each in found] == [True, False, False]
    assert ["sample itself" in each for each in found] == [False, False, True]


def test_map_counts_the_failures_of_a_returned_result_afresh(batch):
    kept = " ".join(doubts(member(batch, 0).map(jnp.exp)))
    assert "4 clusters" in kept
    assert "failed" not in kept


def test_doubts_follow_the_numbers_through_cond_and_scan(batch):
    doubted, other = member(batch, 0), member(batch, 2)

    def step(carried, swap):
        chosen = lax.cond(swap, lambda: doubted, lambda: carried)
        return chosen, chosen

    last, each = lax.scan(step, other, np.array([False, True, False]))
    assert doubts(last) == doubts(member(each, 1)) == doubts(doubted)
    assert doubts(member(each, 0)) == doubts(other)


def test_a_result_beside_a_gradient_has_its_doubts():
    def loss(x):
        result = jrs.jackknife(lambda v: jnp.median(v), x)
        return result.se, result

    gradient, result = jax.jit(jax.grad(loss, has_aux=True))(X)
    assert np.isfinite(gradient).all()
    assert "not smooth" in repr(result)


def test_a_check_costs_nothing_unless_the_result_is_returned():
    call = functools.partial(bootstrap, stats.mean, keep_replicates=False)
    # Only a check looks for the component that lies farthest from its replicates.
    assert "argmax" not in str(jax.make_jaxpr(lambda x: call(x).se)(X))
    assert "argmax" in str(jax.make_jaxpr(call)(X))


@pytest.mark.slow
def test_a_pickled_batch_keeps_its_doubts_in_another_process(batch):
    script = (
        "import pickle, sys, jax; batch = pickle.load(sys.stdin.buffer); "
        "print(jax.tree.map(lambda leaf: leaf[0], batch))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(batch))
    assert b"1 of 4 replicates failed" in printed
    assert doubts(pickle.loads(pickle.dumps(member(batch, 0)))) == doubts(member(batch, 0))
