"""NamedTuples and registered nodes as data, and Equinox modules as a statistic's value."""

import dataclasses
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import schemes, stats
from tests.helpers import close

RNG = np.random.default_rng(3)
X, Y, ARM = RNG.normal(size=(30, 2)), RNG.integers(2, size=30), np.array(["a", "b", "b"] * 10)
FEW = {"key": 0, "n_resamples": 20}


class Pair(NamedTuple):
    y: object
    x: object


class Trial(NamedTuple):
    x: object
    arm: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Struct:
    y: object
    x: object
    power: int = dataclasses.field(default=1, metadata={"static": True})


class Batch(eqx.Module):
    y: object
    x: object


def picked(y, x):
    return jnp.where(y == 1, x[:, 0], x[:, 1] ** 2).mean()


def of_record(kind):
    def statistic(d):
        assert type(d) is kind
        return picked(d.y, d.x)

    return statistic


@pytest.mark.parametrize("kind", [Pair, Struct, Batch])
def test_a_node_gives_what_its_leaves_give_apart(kind):
    apart = jrs.bootstrap(picked, Y, X, paired=True, **FEW)
    for statistic in (of_record(kind), jrs.on_host(of_record(kind))):
        close(jrs.bootstrap(statistic, kind(Y, X), **FEW).replicates, apart.replicates)
    assert "their own types" in jrs.explain(of_record(kind), kind(Y, X)).receives


def test_a_node_under_transformations(x64):
    def se(x, y):
        return jrs.bootstrap(of_record(Batch), Batch(y, x), **FEW).se

    ys, step = np.stack([Y, 1 - Y]), 1e-6 * np.cos(X)
    gradients = jax.jit(jax.vmap(jax.grad(se), (None, 0)))(X, ys)
    close(
        [2 * np.vdot(x, step) for x in gradients],
        [se(X + step, y) - se(X - step, y) for y in ys],
        1e-6,
    )


def test_a_field_of_labels_is_data_only_if_it_is_read():
    data, own = Trial(X[:, 0], ARM), X[ARM == "b", 0]
    for statistic in (stats.mean, lambda d: jax.tree.map(jnp.mean, d)):
        assert jrs.jackknife(statistic, data, by="arm")["b"].estimate == (
            pytest.approx(own.mean()),
            None,
        )
    boot = jrs.bootstrap(
        lambda d: d.x.mean(where=d.arm == "b"), data, scheme=schemes.Stratified("arm"), **FEW
    )
    close(boot.estimate, own.mean())


def test_nodes_nest_and_keep_their_static_fields_and_the_order_of_dicts():
    data = {"d": Struct({"b": X[:, 0], "a": X[:, 1]}, [Pair(Y, None), X], power=2)}

    def statistic(outer):
        d = outer["d"]
        return (next(iter(d.y.values())) ** d.power * d.x[0].y).mean()

    close(jrs.jackknife(statistic, data).estimate, (X[:, 0] ** 2 * Y).mean())


def test_a_sampler_returns_the_node():
    def sample(key, d):
        return Pair(d.y + jax.random.normal(key, d.y.shape), d.x)

    boot = jrs.bootstrap(stats.mean, Pair(*X.T), scheme=schemes.Parametric(sample), **FEW)
    assert boot.se.y > 0.05
    close(boot.replicates.x, np.full(20, X[:, 1].mean()))


@pytest.mark.slow
def test_nodes_in_streams_tests_and_models():
    poisson = {"scheme": schemes.Poisson(), **FEW}
    whole = jrs.bootstrap(picked, Y, X, paired=True, **poisson).replicates
    pieces = jrs.Batches([Batch(Y[:9], X[:9]), Batch(Y[9:], X[9:])])
    close(jrs.bootstrap(of_record(Batch), pieces, **poisson).replicates, whole)
    by_rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], ["rows"]), jax.P("rows"))
    sharded = Pair(jax.device_put(Y, by_rows), X)
    close(jrs.bootstrap(of_record(Pair), sharded, **poisson).replicates, whole)

    gap, halves = stats.difference(of_record(Pair)), (slice(9), slice(9, None))
    test = jrs.permutation_test(gap, *(Pair(Y[at], X[at]) for at in halves), **FEW)
    gap = stats.difference(lambda d: picked(**d))
    of_dicts = jrs.permutation_test(gap, *({"y": Y[at], "x": X[at]} for at in halves), **FEW)
    close(test.replicates, of_dicts.replicates)

    line = jrs.models.linear()
    own = jrs.Model(lambda d, y: line.fit(d.x, y), lambda fit, d: line.predict(fit, d.x))
    plain = jrs.cross_validate(line, X, Y)
    close(jrs.cross_validate(own, Struct(None, X), Y).error, plain.error)
    close(jrs.cross_validate(line, Struct(*X.T), Y).error, plain.error)


def test_a_named_tuple_of_numbers_or_lists_is_one_array():
    close(stats.mean(Pair(1.0, 4)), 2.5)
    close(stats.mean(Pair([1, 2, 3], np.array([3, 4, 5]))), [2, 3, 4])
    with pytest.raises(AttributeError, match="make each a NumPy array"):
        jrs.jackknife(lambda d: d.x.mean(), Pair([1.0, 2.0], [3.0, 4.0]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Pair(Y, X[:2]), r"data.x has 2 rows, and data.y has 30.*args="),
        (Struct(0.5, X), r"data.y has no rows.*static field"),
        (Batch(Y, Pair(X, jnp.tanh)), r"data.x.x has no rows"),
        (Batch(Y, X * np.nan), r"data.x has a missing value"),
    ],
)
def test_a_leaf_that_does_not_share_the_rows_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        jrs.bootstrap(stats.mean, data, key=0)


def test_groups_that_exchange_rows_need_equal_static_fields():
    with pytest.raises(ValueError, match="equal static fields"):
        jrs.permutation_test(lambda a, b: a.x.mean() - b.x.mean(), Struct(Y, X), Struct(Y, X, 2))


def rectify(x):
    return jnp.maximum(x, 0)


NETWORK = eqx.nn.MLP(1, 1, 1, 1, rectify, final_activation=abs, key=jax.random.key(0))


def scaled(x):
    arrays, rest = eqx.partition(NETWORK, eqx.is_array)
    return eqx.combine(jax.tree.map(lambda leaf: leaf * x.mean(), arrays), rest)


def last_bias(network):
    assert network.activation is rectify
    return network.layers[-1].bias


@pytest.mark.parametrize("wrap", [lambda f: f, jrs.on_host])
def test_a_statistic_returns_a_module(wrap):
    x, options = X[:, 0], {"key": 0, "n_resamples": 199}
    boot = jrs.bootstrap(wrap(scaled), x, **options)
    alone = jrs.bootstrap(lambda x: last_bias(scaled(x)), x, **options)
    for result in (boot, pickle.loads(pickle.dumps(boot))):
        for read in ("r.estimate", "r.se", "r.replicates", "r.ci().low", "r.pvalue(r.estimate)"):
            close(last_bias(eval(read, {"r": result})), eval(read, {"r": alone}), rtol=1e-4)
    close(boot.estimate(np.ones(1)), scaled(x)(np.ones(1)), rtol=1e-5)
    assert "layers.1.bias[0]" in repr(boot)
    close(boot.to_frame()["se"].iloc[-1], alone.se[0], rtol=1e-4)


def test_a_module_with_a_lambda_leaves_jit():
    class Fit(eqx.Module):
        slope: jax.Array
        link: object

    boot = jax.jit(lambda x: jrs.bootstrap(lambda x: Fit(x.mean(), lambda v: -v), x, **FEW))(X)
    assert boot.se.link(1) == -1
    close(boot.estimate.slope, X.mean(), rtol=1e-5)
