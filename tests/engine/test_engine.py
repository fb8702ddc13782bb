import gc
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample import stats
from jaxresample._engine import cache, job
from jaxresample._engine import progress as progress_module
from jaxresample._engine.chunks import Cost, accelerator_chunk_size, cpu_chunk_size, in_slices
from jaxresample._jaxpr import cpu, versions
from tests.helpers import LAW, MEAN_GAP, MIXTURE, close, drawn_rows


def se_of(statistic, data=MIXTURE, **options):
    return jrs.bootstrap(statistic, data, **{"key": 0, "n_resamples": 300, **options}).se


def test_new_data_key_count_or_lambda_compile_nothing(compiles, rng):
    def analyse(key, count):
        x, offset = rng.normal(size=23), rng.normal(size=1)
        se_of(
            lambda v, c: jax.nn.relu(v - offset).std() * c,
            x,
            key=key,
            n_resamples=count,
            args=(key / 3,),
        )
        jrs.jackknife(lambda v: v.var(), x)
        jrs.permutation_test(MEAN_GAP, x[:12], x[12:], key=key, n_resamples=count)
        jrs.cross_validate(jrs.models.ridge(key), x, x**2, key=key)
        se_of(stats.mean, x, scheme=jrs.schemes.Blocks(), key=key)

    analyse(1, 100)
    assert compiles
    compiles.clear()
    analyse(2, 5000)
    assert not compiles


def scaled_by_global(x):
    return GLOBAL * x.mean()


GLOBAL = 1.0


def test_a_changed_global_is_used(monkeypatch):
    before = se_of(scaled_by_global)
    monkeypatch.setitem(globals(), "GLOBAL", 3.0)
    close(se_of(scaled_by_global), 3 * before)


def test_an_array_changed_in_place_is_used():
    factor = np.ones(2)

    def statistic(x):
        return (x.mean() * factor).sum()

    first = jrs.bootstrap(statistic, MIXTURE, key=0, n_resamples=200)
    factor *= 2
    close(se_of(statistic), 2 * first.extend(100).se)


def callback_scaled(factor):
    def statistic(x):
        value = x.mean().astype(np.float32)
        return jax.pure_callback(
            lambda v: np.float32(factor) * v, value, value, vmap_method="expand_dims"
        )

    return statistic


CAPTURES = {
    "nested jit": lambda c: lambda x: jax.jit(lambda v: (v * np.full(1, c)).mean())(x),
    "scan": lambda c: lambda x: jax.lax.scan(lambda s, v: (s + c * v, None), 0 * x[0], x)[0],
    "cond": lambda c: lambda x: jax.lax.cond(x[0] > 99, lambda: x[0], lambda: c * x.mean()),
    "callback": callback_scaled,
}


@pytest.mark.parametrize("make", CAPTURES.values(), ids=CAPTURES)
def test_values_captured_deep_inside_are_used(make):
    close(se_of(make(2.0)), 2 * se_of(make(1.0)), rtol=1e-5)


def test_a_changed_derivative_rule_is_used():
    def gradient(slope):
        identity = jax.custom_jvp(lambda v: v)
        identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return jax.grad(lambda x: se_of(lambda v: identity(v).mean(), x))(MIXTURE[:8])

    close(gradient(2.0), 2 * gradient(1.0), rtol=1e-5)


def test_the_cache_is_bounded_and_frees_programs_and_data(monkeypatch):
    monkeypatch.setattr(cache.cached, "capacity", 8)
    captured = jnp.ones(3)
    se_of(lambda x, factor=captured: (x.mean() * factor).sum())
    data = weakref.ref(captured)
    del captured
    gc.collect()
    assert data() is None

    def executables_after(powers):
        for power in powers:
            jrs.jackknife(lambda x, power=power: (x**power).mean(), MIXTURE)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert executables_after(range(1, 6)) >= executables_after(range(6, 16))


@pytest.mark.parametrize("dtype", [np.float64, np.int64, bool])
def test_host_results_are_float64_and_settings_stay(dtype):
    settings, data = dict(jax.config.values), (MIXTURE > 5).astype(dtype)
    result = jrs.bootstrap(lambda x: 1e9 + x.mean(), data, key=0, n_resamples=300)
    assert type(result.se) is np.float64
    close(result.replicates - 1e9, data[drawn_rows(100, 300)].mean(axis=1), atol=2e-7)
    assert dict(jax.config.values) == settings


def test_float32_is_resampled_in_float32():
    x = MIXTURE.astype(np.float32)
    replicates = jrs.bootstrap(stats.std, x, key=0, n_resamples=300).replicates
    assert (replicates == replicates.astype(np.float32)).all()
    close(replicates, x[drawn_rows(100, 300)].std(axis=1), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Replicates pile up")
@pytest.mark.parametrize(("copies", "devices"), [(1, 1), (30, 1), (30, 2)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_faster_sorts_keep_every_value(copies, devices, dtype):
    tiny = np.finfo(dtype).tiny
    x = np.tile(np.array([3, -0.5, np.inf, -np.inf, 0, -2, tiny, np.nan, -np.nan], dtype), copies)
    options = {"nan_policy": "propagate", "devices": jax.devices("cpu")[:devices]}
    result = jrs.bootstrap(jnp.sort, x, key=0, n_resamples=200, **options)
    np.testing.assert_array_equal(result.replicates, np.sort(x[drawn_rows(len(x), 200)]))


def test_sorts_of_any_axis_and_type_leave_their_operands_alone(rng):
    def statistic(v, xp=jnp):
        counts = (10 * v).astype(np.int16)
        constant = xp.sort(xp.asarray(x), axis=0)
        ordered = [xp.sort(v, axis=0), xp.sort(v, axis=1), xp.sort(counts, axis=0), constant]
        return xp.stack([*ordered, xp.sort(v > 0, axis=0), xp.argsort(v, axis=1), v, counts])

    x = rng.normal(size=(20, 17))
    kept, result = x.copy(), jrs.bootstrap(statistic, x, key=0, n_resamples=9)
    np.testing.assert_array_equal(result.estimate, statistic(x, np))
    expected = [statistic(x[rows], np) for rows in drawn_rows(20, 9)]
    np.testing.assert_array_equal(result.replicates, expected)
    np.testing.assert_array_equal(x, kept)


def test_sorts_survive_the_loss_of_an_experimental_callback(monkeypatch):
    monkeypatch.setattr(versions, "find_buffer_callback", lambda: None)
    result = jrs.bootstrap(lambda v: jnp.sort(v)[37], MIXTURE, key=0, n_resamples=40)
    np.testing.assert_array_equal(result.replicates, np.sort(MIXTURE[drawn_rows(100, 40)])[:, 37])


def test_numpy_sorts_where_an_interrupt_cannot_land(monkeypatch):
    threads, sort = set(), cpu._sort_rows

    def record(*buffers):
        threads.add(threading.current_thread())
        sort(*buffers)

    monkeypatch.setattr(cpu, "_sort_rows", record)
    se_of(jrs.verbatim(lambda v: jnp.sort(v)[41:59].mean()))
    assert threads
    assert threading.main_thread() not in threads


@pytest.mark.filterwarnings("ignore:Replicates pile up")
@pytest.mark.parametrize(("rows", "dtype"), [(128, np.float32), (135, np.float64)])
def test_folded_reductions_use_every_value_once(rows, dtype, rng, monkeypatch):
    def statistic(v, xp=jnp):
        whole = [v.sum(), v.max(), v.T.min(axis=1)[1], (v > 0).sum(), v.sum(axis=1)[-1]]
        return xp.stack([*whole, *v.sum(axis=0), *v.max(axis=0), *v.min(axis=0)])

    spy = Mock(wraps=cpu.lax)
    monkeypatch.setattr(cpu, "lax", spy)
    # Whole numbers add up exactly, in any order.
    x = rng.integers(-999, 999, size=(rows, 2)).astype(dtype)
    x[5, 0], x[-1, 1] = np.nan, -np.inf
    result = jrs.bootstrap(statistic, x, key=0, n_resamples=60, nan_policy="propagate")
    expected = [statistic(x[drawn], np) for drawn in drawn_rows(rows, 60)]
    np.testing.assert_array_equal(result.replicates, expected)
    assert spy.slice_in_dim.called


@pytest.mark.parametrize("wanted", [-3, 0, 1, 4, 5, 10])
def test_only_the_slices_that_hold_wanted_items_run(wanted):
    found = in_slices(lambda items: items + 1, jnp.arange(10), most=4, wanted=jnp.int32(wanted))
    done = -(-wanted // 4) * 4
    assert found.tolist() == [item + 1 if item < done else 0 for item in range(10)]


@pytest.mark.parametrize(("threads", "devices"), [(1, 1), (3, 1), (1, 3)])
@pytest.mark.parametrize("count", [2, 513, 17_000])
def test_any_split_of_a_run_gives_each_replicate_once(count, threads, devices, monkeypatch):
    monkeypatch.setattr(job, "cpu_threads", lambda: threads)
    monkeypatch.setattr(job, "threads_worth_starting", lambda *_: threads)
    options = {"key": 0, "n_resamples": count, "devices": jax.devices("cpu")[:devices]}
    expected = MIXTURE[drawn_rows(100, count)].mean(axis=1)
    close(jrs.bootstrap(stats.mean, MIXTURE, **options).replicates, expected)
    summary = jrs.bootstrap(stats.mean, MIXTURE, keep_replicates=False, **options)
    close(summary.se, expected.std(ddof=1))
    close(summary.bias, expected.mean() - MIXTURE.mean(), atol=1e-12)


def test_threads_give_the_results_of_a_sequence():
    def work(number):
        dtype = np.float32 if number % 2 else np.float64
        return se_of(lambda x: (x ** (number % 3 + 1)).mean(), MIXTURE.astype(dtype), key=number)

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(18))) == list(map(work, range(18)))


def test_chunks_follow_the_device_and_the_statistic():
    def on_cpu(width):
        return cpu_chunk_size(Cost(width, 10 * width), count=10**8, workers=1, traced=False)

    def on_gpu(gibibytes, width):
        return accelerator_chunk_size(Cost(width, 10 * width), 10**8, 1, memory=gibibytes << 30)

    assert 10**5 <= 1000 * on_cpu(1000) <= 10**7
    assert on_cpu(10**7) == 1
    assert on_gpu(64, 1000) == 8 * on_gpu(8, 1000) >= 10 * on_cpu(1000)
    assert 8 * 10**6 * on_gpu(8, 10**6) < 2**30


def test_progress_is_silent_in_pipes_and_under_jit(capsys, monkeypatch):
    monkeypatch.setattr(progress_module, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.delitem(progress_module.sys.modules, "ipykernel", raising=False)
    se_of(stats.mean)
    jax.jit(lambda x: se_of(stats.mean, x, progress=True))(MIXTURE)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress_module.sys.stderr, "isatty", lambda: True)
    se_of(jrs.on_host(np.mean))
    assert "replicates" in capsys.readouterr().err


def test_an_interrupt_stops_every_thread(compiles):
    def interrupt(*_):
        raise KeyboardInterrupt

    def run(count):
        jrs.bootstrap(
            lambda x, y: x @ y, *LAW, paired=True, key=0, n_resamples=count, keep_replicates=False
        )

    run(2**23)  # Long enough to compile the same program: a compiling thread is not waited for.
    compiles.clear()
    threads, previous = threading.active_count(), signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(2 * 10**9)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert threading.active_count() <= threads
    assert not compiles
