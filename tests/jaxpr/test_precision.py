"""The precision of products, read from the programs that are lowered."""

import contextlib
import re
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxresample as jrs
from jaxresample._engine import Engine, cache
from tests.every_method import CALLS, MORE_CALLS, X, Y

TABLE = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)
MATRIX = np.float32([[1, 2, 3], [0, 1, 4], [5, 6, 0]])
OPTIONS = {"key": 0, "n_resamples": 200}


def precisions(text):
    """Of each product and convolution. One that names none has the default."""
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {(re.findall("HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in lines}


def for_cuda(function, *arguments):
    return precisions(
        jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    )


@pytest.fixture
def lowered(monkeypatch):
    """The text of each program that a concrete call compiles."""
    texts, compile_it = [], jax.stages.Lowered.compile

    def record(self):
        texts.append(self.as_text())
        return compile_it(self)

    monkeypatch.setattr(jax.stages.Lowered, "compile", record)
    monkeypatch.setattr(cache.cached, "entries", OrderedDict())
    return texts


def turned(v, precision=None):
    return jnp.tanh(jnp.matmul(v, MATRIX, precision=precision))


jitted = jax.jit(turned)
forward = jax.custom_jvp(lambda v: turned(v))
forward.defjvp(lambda primals, tangents: (turned(*primals), tangents[0] @ MATRIX))
backward = jax.custom_vjp(lambda v: turned(v))
backward.defvjp(lambda v: (turned(v), None), lambda _, cotangent: (cotangent @ MATRIX.T,))

STATISTICS = {
    "plain": lambda v: turned(v).mean(),
    "weights": lambda v: jax.nn.softmax(v[:, 0]) @ v[:, 1],
    "convolution": lambda v: jnp.convolve(v[:, 0], MATRIX[0]).var(),
    "jit": lambda v: jitted(v).mean(),
    "scan": lambda v: lax.scan(lambda s, row: (turned(s + row), None), v[0], v)[0].sum(),
    "cond": lambda v: lax.cond(v.mean() > 0, turned, jnp.sin, v).mean(),
    "custom_jvp": lambda v: forward(v).mean(),
    "custom_vjp": lambda v: backward(v).mean(),
    "rule in a loop": lambda v: lax.fori_loop(0, 2, lambda _, s: jax.jit(forward)(s), v).mean(),
}


def se_of(statistic):
    return lambda table: jrs.bootstrap(statistic, table, **OPTIONS).se


@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistics_products_and_their_derivatives_are_full(name):
    assert for_cuda(STATISTICS[name], TABLE) == {"DEFAULT"}  # JAX now holds these traces.
    # Around jit, the derivative is taken after the call has returned.
    function = jax.value_and_grad(jax.jit(se_of(STATISTICS[name])))
    assert for_cuda(function, TABLE) == {"HIGHEST"}


@pytest.mark.parametrize("outer", [jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_products_are_full_directly_under_a_transformation(outer):
    assert for_cuda(outer(se_of(STATISTICS["custom_vjp"])), TABLE) == {"HIGHEST"}


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
def test_a_concrete_call_follows_the_setting_of_the_moment(lowered):
    statistic = jrs.verbatim(STATISTICS["jit"])
    for setting, expected in [(None, "HIGHEST"), ("default", "DEFAULT"), ("tensorfloat32", "HIGH")]:
        lowered.clear()
        with jax.default_matmul_precision(setting):
            se_of(statistic)(TABLE)
            assert jax.config.jax_default_matmul_precision == setting
        assert precisions("\n".join(lowered)) == {expected}


def test_a_named_program_is_not_shared_between_settings(lowered):
    for setting in ("highest", "default"):
        with jax.default_matmul_precision(setting):
            Engine.create(False).call(turned, TABLE, name="turned")
    assert list(map(precisions, lowered)) == [{"HIGHEST"}, {"DEFAULT"}]


@pytest.mark.parametrize("chosen", ["default", "high"])
@pytest.mark.parametrize("where", ["argument", "inner block", "outer block"])
def test_a_chosen_precision_is_kept(where, chosen):
    def block(place):
        return jax.default_matmul_precision(chosen) if where == place else contextlib.nullcontext()

    def statistic(v):
        with block("inner block"):
            return turned(v, chosen if where == "argument" else None).mean()

    with block("outer block"):
        assert for_cuda(se_of(jrs.verbatim(statistic)), TABLE) == {chosen.upper()}


def test_summaries_and_maps_of_a_traced_result_are_full():
    def summaries(table):
        result = jrs.bootstrap(lambda v: v.mean(axis=0), table, **OPTIONS)
        return result.cov, result.map(turned).se

    assert for_cuda(summaries, TABLE) == {"HIGHEST"}


def test_a_loss_and_a_scheme_are_full():
    def mixed(key, v):
        return jax.random.normal(key, v.shape, v.dtype) @ MATRIX

    def loss(y, predicted):
        return turned(jnp.column_stack([y, predicted, y]))[:, 0]

    def both(table):
        simulated = jrs.bootstrap(jnp.mean, table, scheme=jrs.schemes.Parametric(mixed), **OPTIONS)
        errors = jrs.bootstrap_error(jrs.models.linear(), table, table[:, 0], loss=loss, **OPTIONS)
        return simulated.se, errors.e632_plus

    assert for_cuda(both, TABLE) == {"HIGHEST"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["k-fold", "abc", "sums: polyfit", "derived influence", "wild test"]
)
def test_the_librarys_own_products_are_full(name):
    data = X.astype(np.float32), Y.astype(np.float32)
    assert for_cuda((CALLS | MORE_CALLS)[name], *data, 0) == {"HIGHEST"}
