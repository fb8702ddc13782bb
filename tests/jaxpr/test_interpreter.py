"""The NumPy evaluator, held against XLA."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core.primitives import closed_call_p

import jaxresample as jrs
from jaxresample._jaxpr.graph import trace
from jaxresample._jaxpr.interpreter import in_numpy
from jaxresample._jaxpr.rounding import has_fragile_jump
from jaxresample._plans import bits, indices

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 3, 40)).astype(np.float32)
W = RNG.integers(0, 3, X.shape).astype(np.float32)
CUBE = RNG.normal(size=(3, 4, 5)).astype(np.float32)
EDGES = np.float32([0, -0.0, 0.49999997, 0.5, -2.5, 1, -1, 300, 2**31, -3e9, 2**23 + 1, 1e20])
EDGES = np.append(EDGES, np.float32([np.inf, -np.inf, np.nan]))
TIES = RNG.choice(np.float32([0, -0.0, 0, -0.0, 1, -1, np.nan]), (2, 40, 4))
WHOLE = np.int32([0, 1, -1, 2, 7, -7, 31, 32, 33, 2**31 - 1, -(2**31)])
STARTS = np.int32([[0, 1], [2, 3], [-1, 0], [1, 9], [0, 1], [-9, 2**31 - 1]])
SEEDS = np.uint32([[1, 2], [2**32 - 1, 7], [0, 0]])
MODES = ("clip", "fill", "promise_in_bounds")


def pairs(values):
    return np.meshgrid(values, values)


def each(names, *arrays):
    return [getattr(lax, name)(*arrays) for name in names.split()]


def integers(x, y):
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    return [
        each(f"add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor {shifts}", x, y),
        each("neg sign bitwise_not", x),
        each(f"div rem {shifts}", x[0, -1], y[2, 0]),
        [x**5, x @ y, lax.reduce_sum(x, [0]), lax.cumsum(x, 1), x.astype(np.float32)],
        each("reduce_and reduce_or reduce_xor reduce_prod reduce_max", x, [1]),
    ]


def casts(x):
    whole = [x.astype(dtype) for dtype in ("int8", "uint8", "int32", "uint32", bool)]
    halves = lax.bitcast_convert_type(x[::2], np.uint16)
    return whole, halves, lax.bitcast_convert_type(halves, np.int32), x[8].astype(int)


def layouts(x):
    return [
        [x.T, x[::-1, 1:, ::2], x[:, :1].squeeze(1), lax.reshape(x, (12, 5), (2, 0, 1))],
        [jnp.split(x, [1, 1], 1), jnp.unstack(x, axis=1), jnp.stack([x, -x], 2), jnp.tile(x, 2)],
        [jnp.concatenate([x, x], 1), lax.broadcast_in_dim(x[:, :1], (3, 2, 4, 5), (0, 2, 3))],
        lax.pad(x, np.float32(7), [(1, -1, 1), (-2, 2, 0), (-1, -1, 2)]),
        lax.pad(x, np.float32(7), [(-4, 3, 0), (6, -5, 0), (0, 0, 0)]),
        [lax.broadcasted_iota(np.float32, (2, 3), 0), lax.optimization_barrier(x), jnp.copy(x)],
    ]


def gathers(x, at):
    windows = lax.GatherDimensionNumbers((0, 2), (1,), (2, 1))
    return [
        [
            [lax.gather(x, at, windows, (2, 1, 2), mode=mode), x.at[:, at].get(mode=mode)],
            [x.at[at[3, 1]].get(mode=mode), x.at[at[:, 0], :, at[:, 1]].get(mode=mode)],
            x.at[at.astype(np.uint32)].get(mode=mode),
            jax.vmap(lambda row, i, mode=mode: row.at[i].get(mode=mode), 1)(x, at[:4].T),
        ]
        for mode in MODES
    ]


def scatters(x, at):
    windows = lax.ScatterDimensionNumbers((0, 2), (1,), (2, 1))
    new = jnp.arange(24, dtype=x.dtype).reshape(2, 6, 2)
    return [
        [
            [op(x, at, new, windows, mode=mode) for op in (lax.scatter, lax.scatter_add)],
            [x.at[at[:, 0]].mul(2, mode=mode), x[0, 0].at[at[3, 1]].set(1, mode=mode)],
            jax.vmap(lambda row, i, mode=mode: row.at[i].add(1, mode=mode), 1)(x, at[:4].T),
        ]
        for mode in MODES
    ]


def dynamic_slices(x, at):
    return [
        (lax.dynamic_slice(x[0], i, (2, 3)), lax.dynamic_update_slice(x[0], x[1, :2, :2], i))
        for i in [*at, at[2].astype(np.uint32)]
    ]


def sorts(x, y):
    return [
        [jnp.sort(x, 0), jnp.sort(x, 1), jnp.argsort(x, 0), jnp.argsort(x, 0, descending=True)],
        [lax.sort((x, y, jnp.cumsum(x == 0, 0)), 0, num_keys=2), jnp.sort(x > 0, 0)],
        [jnp.searchsorted(jnp.sort(x[:, 0]), y, side) for side in ("left", "right")],
    ]


def extremes(x):
    running = [op(x, 1, reverse=back) for op in (lax.cummax, lax.cummin) for back in (False, True)]
    return x.max(1), x.min(1), x.argmax(1), x.argmin(1), (x > 0).any(1), (x == 0).all(1), running


def empties(x):
    none = x[:0]
    filled = x.at[jnp.zeros(0, int)].add(1), jnp.pad(none, 1), jnp.concatenate([none, x])
    return none.sum(0), none.prod(), none.T @ none, jnp.sort(none), (none > 0).all(), filled


def calls(x):
    with_vjp = jax.custom_vjp(lambda x: x + 1)
    with_vjp.defvjp(lambda x: (x + 1, None), lambda _, g: (g,))
    with_vmap = jax.custom_batching.custom_vmap(lambda x: x * 2)
    with_vmap.def_vmap(lambda size, batched, x: (x * 2, True))
    wrapped = with_vjp, with_vmap, jax.nn.relu, jax.checkpoint(jnp.sin), jax.jit(lambda x: x + Y)
    return [
        [function(x) for function in wrapped],
        [lax.switch((x[0, 0] * k).astype(int), [jnp.sin, jnp.cos, jnp.abs], x) for k in (99, -99)],
        lax.platform_dependent(x, cpu=jnp.sin, default=lax.erf),
        lax.scan(lambda c, row: (c * x[0] + row, c[0]), x[1], x, reverse=True),
        jax.grad(lambda x: (x * x[::-1]).var())(x),
    ]


def draws(seed, x):
    key = bits.replicate_key(seed, seed[0].astype(np.int32), 1)
    return [
        [indices.indices(key, *sizes) for sizes in ((9, 7), (2000, 33), (70000, 5))],
        [indices.indices_below(key, jnp.arange(1, 8), bound) for bound in (7, 70000)],
        [indices.draw_rows(key, x, 41), bits.hash_values(key, x), jax.random.key_data(key)],
    ]


def statistic(name, arguments=1):
    chosen = jrs.stats.trimmed_mean(0.1) if name == "trimmed_mean" else getattr(jrs.stats, name)

    def both_forms(w, *data):
        return chosen.evaluate(data), chosen.weigher(data)([w])

    return jax.vmap(both_forms), W, *((X > 0).astype(np.float32), Y)[-arguments:]


def summaries(x, y):
    return x.var(), x.std(), jnp.corrcoef(x, y), jnp.cov(x, y), jnp.median(x), jnp.quantile(x, 0.3)


SMOOTH = "exp exp2 expm1 log log1p sqrt rsqrt cbrt logistic sin cos tan asin acos atan tanh"
EXACT = {
    "unary": (lambda x: each("neg abs sign floor ceil round is_finite square", x), EDGES),
    "rounding": (lambda x: [jnp.round(x), *(x**y for y in (0, 1, 2, 3))], EDGES),
    "binary": (lambda x, y: each("add sub mul div rem max min eq ne le gt", x, y), *pairs(EDGES)),
    "clamp": (lambda x, y: lax.clamp(y, x, np.float32(1)), *pairs(EDGES)),
    "select": (lambda i: lax.select_n(i % 3, i, -i, i + 1), WHOLE),
    **{t: (integers, *pairs(WHOLE.astype(t))) for t in ("int32", "uint32", "int8")},
    "casts": (casts, EDGES),
    "layouts": (layouts, CUBE),
    "gathers": (gathers, CUBE, STARTS),
    "scatters": (scatters, CUBE, STARTS),
    "dynamic slices": (dynamic_slices, CUBE, STARTS),
    "sorts": (sorts, *TIES),
    "empties": (empties, X),
    "draws": (draws, SEEDS[1], X[0]),
    "batched draws": (jax.vmap(draws), SEEDS, X),
}
CLOSE = {
    "smooth": (lambda x: each(f"{SMOOTH} sinh cosh asinh acosh atanh", x), EDGES),
    "powers": (lambda x, y: [*each("pow atan2", x, y), x**-2, x**0.5], *pairs(EDGES)),
    "running": (lambda x: each("cumsum cumprod cumlogsumexp", x, 1), CUBE),
    "products": (lambda x: [jnp.einsum("abc,dbc->bda", x, x), x[0] @ x[1, 0]], CUBE),
    "zero times infinity": (
        lambda x, y: [x @ y, y @ x.T],
        np.stack([EDGES] * 3),
        np.zeros(15, "f"),
    ),
    # The sign of a zero that XLA reduces to depends on how far it optimises.
    "extremes": (extremes, TIES[0]),
    "calls": (calls, X),
    "summaries": (summaries, X[0], Y[0]),
    "batched summaries": (jax.vmap(summaries), X, Y),
    **{name: statistic(name) for name in ("mean", "std", "skew", "median", "trimmed_mean")},
    **{name: statistic(name, 2) for name in ("corr", "auc")},
}


def check(function, *arrays, tolerance=0.0):
    graph, constants, _ = trace(function, *arrays)
    given = [np.array(x) for x in (*constants, *arrays)]
    for x in given:
        x.flags.writeable = False
    expected = map(np.asarray, jax.tree.leaves(jax.jit(function)(*arrays)))
    for number, (ours, theirs) in enumerate(zip(in_numpy(graph)(given), expected, strict=True)):
        assert (type(ours), ours.shape, ours.dtype) == (np.ndarray, theirs.shape, theirs.dtype)
        message = f"output {number}"
        if tolerance:
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=message)
        else:
            np.testing.assert_array_equal(ours, theirs, message)
            assert (np.signbit(ours) == np.signbit(theirs))[theirs == 0].all(), message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*EXACT, *CLOSE])
def test_agrees_with_xla(name):
    check(*{**EXACT, **CLOSE}[name], tolerance=1e-5 * (name in CLOSE))


def test_agrees_in_64_bits(x64):
    check(lambda x: [x.astype("int64"), x.astype("uint64"), lax.round(x)], EDGES.astype(float))
    check(integers, *pairs(np.append(WHOLE, [64, -(2**63)])))
    check(lambda x: [x.sum((0, 2)), x[:0].sum(0), x.var()], CUBE.astype(float), tolerance=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_are_accurate_across_rows(dtype, x64):
    x = np.full((2**16, 2), 0.1, dtype)
    (total,) = in_numpy(trace(lambda x: x.sum(0), x)[0])([x])
    np.testing.assert_allclose(total, x[0] * 2**16, 4 * np.finfo(dtype).eps)


def test_negative_zero_is_the_lesser():
    x = np.float32([[0, -0.0], [-0.0, 0]])
    high, low = in_numpy(trace(lambda x: (x.max(1), x.min(1)), x)[0])([x])
    assert np.signbit([high, low]).tolist() == [[False, False], [True, True]]


def test_keys_pass_as_their_data():
    graph, _, _ = trace(lambda keys: keys[::-1], jax.random.wrap_key_data(SEEDS))
    np.testing.assert_array_equal(in_numpy(graph)([SEEDS])[0], SEEDS[::-1], strict=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.astype(jnp.bfloat16),
        lambda x: abs(x * 1j),
        lambda x: jnp.linalg.inv(x[:, :3]),
        lambda x: jax.debug.print("{}", x),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: lax.while_loop(lambda x: x.sum() < 1, jnp.exp, x),
        lambda x: lax.map(jnp.sin, x.T),
        lambda x: lax.cond(x[0, 0] > 0, jnp.sin, lax.erf, x),
        lambda x: x.at[jnp.arange(2)].apply(jnp.sin),
        lambda x: jnp.argsort(x, stable=False),
    ],
)
def test_declines_what_it_cannot_match(function):
    assert in_numpy(trace(function, X)[0]) is None


def test_decompositions_agree_with_xla_in_their_signs_and_their_nans(x64):
    def decomposed(x):
        square = x[:, :, :4]
        return [
            *(jnp.linalg.svd(each, full_matrices=False) for each in (x, x.mT, x[0])),
            *(
                lax.linalg.eigh(square, lower=side, symmetrize_input=False)
                for side in (False, True)
            ),
            jnp.linalg.svdvals(x),
        ]

    matrices = CUBE.astype(float)
    matrices[1] = np.nan
    graph, constants, _ = trace(decomposed, matrices)
    found = in_numpy(graph)([*constants, matrices])
    for ours, theirs in zip(found, jax.tree.leaves(decomposed(matrices)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_a_bare_call_of_a_jaxpr_runs():
    # JAX 0.12 names this primitive eval_jaxpr.
    graph, _, _ = trace(jax.jit(lambda x: x + x), X)
    (jitted,) = graph.equations
    call = jitted.replace(primitive=closed_call_p, params={"call_jaxpr": jitted.params["jaxpr"]})
    np.testing.assert_array_equal(in_numpy(replace(graph, equations=[call]))([X])[0], 2 * X)


def test_calls_share_nothing():
    run = in_numpy(trace(lambda x: (x, jnp.arange(3), x.sum(), lax.erf(x))[:3], X)[0])
    x = X.copy()
    for result in run([x]):
        result[...] = 9
    np.testing.assert_array_equal(x, X)
    np.testing.assert_array_equal(run([x])[1], [0, 1, 2])
    reference = weakref.ref(x)
    del x
    gc.collect(0)
    assert reference() is None
    with ThreadPoolExecutor(4) as pool:
        totals = pool.map(lambda i: run([np.full_like(X, i)])[2], range(200))
    assert list(totals) == [i * X.size for i in range(200)]


@pytest.mark.parametrize(
    ("function", "fragile"),
    [
        (lambda x: jnp.floor(x / 0.1).sum(), True),
        (lambda x: (x > x.mean()).mean(), True),
        (lambda x: (x * 3 + 1).astype(int), True),
        (lambda x: jnp.argsort(jnp.exp(x)), True),
        (lambda x: jnp.searchsorted(x.cumsum(), 0.5), True),
        (lambda x: lax.scan(lambda c, y: (c + y, c > 1), x[0], x), True),
        (lambda x: lax.cond(x[0] > 0, jnp.exp, jnp.abs, x).argmax(), True),
        (lambda x: lax.while_loop(lambda y: y < 9, jnp.exp, x[0]), True),
        (lambda x: summaries(x, -x), False),
        (lambda x: summaries(jnp.log(x), x), False),
        (lambda x: (x > 0.3).mean(), False),
        (lambda x: jnp.floor(abs(x) * 3), False),
        (lambda x: jnp.searchsorted(jnp.sort(x), x + 3), False),
        (lambda x: (jnp.isnan(x / 3), jnp.isfinite(x / 3)), False),
    ],
)
def test_fragile_jumps(function, fragile):
    assert has_fragile_jump(trace(function, X[0])[0]) is fragile
