"""Cost follows the work. These tests count steps, bytes and calls, and time nothing."""

import gc
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxresample as jrs
from jaxresample import stats
from jaxresample._bootstrap import jackknives
from jaxresample._data import grouping
from jaxresample._engine import Engine, memory
from jaxresample._engine.chunks import cost_of, slice_size
from jaxresample._jaxpr import cpu
from jaxresample._jaxpr.graph import nested_graphs, trace
from jaxresample._plans.deletion import LeaveWindowOut
from jaxresample._results.moments import Moments
from tests.helpers import Z


@pytest.fixture
def programs(monkeypatch):
    """The program of one replicate, for each job that is prepared."""
    found, prepare = [], Engine.prepare

    def noting(*args, **kwargs):
        job = prepare(*args, **kwargs)
        found.append(job.program)
        return job

    monkeypatch.setattr(Engine, "prepare", noting)
    return found


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def steps_in(graph):
    for equation in graph.equations:
        yield equation.primitive.name
        for inner in nested_graphs(equation):
            yield from steps_in(inner)


def test_separate_outputs_share_one_check_of_their_digits(programs):
    def steps_for(count):
        x = normal(40, count)
        programs.clear()
        boot = jrs.bootstrap(
            lambda d: {j: d[:, j].mean() for j in range(count)}, x, n_resamples=9, key=0
        )
        rows = jrs.bootstrap(jrs.on_host(lambda d: d.mean(axis=0)), x, n_resamples=9, key=0)
        assert_allclose(np.stack(list(boot.replicates.values()), 1), rows.replicates, atol=1e-14)
        return list(steps_in(programs[0].graph))

    few, many = steps_for(3), steps_for(6)
    assert many.count("select_n") == few.count("select_n")


def test_means_of_very_many_columns_need_no_resample(programs):
    x = normal(30, 5000) + 3
    boot = jrs.bootstrap(lambda d: d.mean(axis=0), x, n_resamples=9, key=0)
    assert max(each.cost.width for each in programs) < x.size / 10
    rows = jrs.bootstrap(jrs.on_host(lambda d: d.mean(axis=0)), x, n_resamples=9, key=0)
    assert_allclose(boot.replicates, rows.replicates, rtol=1e-13)


def test_wide_replicates_are_merged_no_more_often_than_narrow_ones(monkeypatch):
    values, merged, merge = normal(300, 5000), [], Moments.merge
    values[7, [3, 4000]] = values[290, 2000] = np.nan
    monkeypatch.setattr(Moments, "merge", lambda a, b: merged.append(a.mean.size) or merge(a, b))
    moments = Moments.around(values, np.zeros(5000))
    assert sum(merged) <= 5000
    assert moments.failed == 2
    assert_allclose(moments.spread(1), np.nanstd(values, axis=0, ddof=1))


def test_the_acceleration_of_each_of_many_columns_is_the_textbook_one():
    x = normal(30, 10_000) ** 2
    gaps = x - x.mean(axis=0)
    expected = (gaps**3).sum(axis=0) / 6 / (gaps**2).sum(axis=0) ** 1.5
    assert_allclose(jrs.bootstrap(stats.mean, x, n_resamples=9, key=0)._acceleration, expected)


def test_a_grouped_jackknife_adds_the_clusters_up_once(programs):
    labels = np.arange(3001) // 2
    jrs.bootstrap(stats.mean, normal(3001), scheme=jrs.schemes.Clusters(labels), key=0)
    assert programs[-1].cost.work < 200


@pytest.mark.parametrize("rows", [11, 12])
@pytest.mark.parametrize("capacity", [None, 16])
def test_the_sums_without_each_window(rows, capacity):
    order = np.random.default_rng(0).permutation(rows).astype(np.int32)
    table = 2.0 ** np.arange(capacity or rows, dtype=np.float32)[:, None]
    plan = LeaveWindowOut(order, 4)
    totals = (plan.padded(rows, capacity) if capacity else plan).totals(table, None)
    sums, counts = jax.vmap(totals)(np.arange(3, dtype=np.int32))
    kept = [np.delete(order, range(start, start + 4)) for start in (0, 4, rows - 4)]
    assert sums.tolist() == [table[each].sum(axis=0).tolist() for each in kept]
    assert (counts == rows - 4).all()


def test_welchs_t_is_permuted_by_sums(programs):
    a, b = np.split(normal(9, 60), [4])
    b[:, 0] += 1e6  # Its sums cancel where the groups stay apart.
    test = jrs.permutation_test(stats.welch_t, a, b)
    assert programs[0].cost.width <= 4 * 60
    expected = scipy.stats.permutation_test(
        (a, b), lambda a, b, axis: scipy.stats.ttest_ind(a, b, axis=axis, equal_var=False)[0]
    )
    found, expected = (np.sort(x, axis=0) for x in (test.replicates, expected.null_distribution))
    assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


def by_groups_of_five(count, **options):
    labels = np.arange(5 * count) // 5
    return jrs.bootstrap(stats.mean, normal(5 * count, 2), by=labels, key=0, **options)


@pytest.mark.parametrize("keep", [True, False])
def test_a_group_keeps_little_beyond_its_replicates(keep):
    by_groups_of_five(20, n_resamples=99, keep_replicates=keep)
    tracemalloc.start()
    try:
        groups = by_groups_of_five(200, n_resamples=99, keep_replicates=keep)
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held / len(groups) - keep * 99 * 2 * 8 < 4000


def test_groups_without_replicates_agree_with_those_that_keep_them():
    kept = by_groups_of_five(3, n_resamples=99)[1]
    dropped = by_groups_of_five(3, n_resamples=99, keep_replicates=False)[1]
    assert dropped.replicates is None
    assert_allclose(dropped.cov, np.cov(kept.replicates.T))
    assert_allclose(dropped.extend(50).cov, kept.extend(50).cov)
    assert_allclose(dropped.ci(0.5, method="bca"), kept.ci(0.5))


def test_too_many_groups_are_refused_before_they_are_made(monkeypatch):
    made, hashed = [], grouping.label_hash
    monkeypatch.setattr(grouping, "label_hash", lambda label: made.append(label) or hashed(label))
    monkeypatch.setattr(memory, "host_memory", lambda: 2**27)
    with pytest.raises(ValueError, match=r"over all the groups. Pass keep_replicates=False"):
        by_groups_of_five(5000)
    with pytest.raises(ValueError, match=r"each of 100,000 groups needs .* coarser labels"):
        by_groups_of_five(100_000, keep_replicates=False)
    assert len(made) == 1


def test_the_program_of_separate_columns_does_not_grow_with_them(programs):
    def arithmetic_for(count):
        programs.clear()
        x = normal(40, count)
        jrs.bootstrap(lambda d: [d[:, j].mean() for j in range(count)], x, n_resamples=9, key=0)
        return sum(name in ("add", "mul", "div") for name in steps_in(programs[0].graph))

    assert arithmetic_for(30) == arithmetic_for(20)


def test_a_large_table_is_read_once_for_several_replicates():
    def replicate(table, number):
        return (jnp.arange(32.0) * number) @ table

    graph, _, _ = trace(replicate, jax.ShapeDtypeStruct((32, 2**19), np.float32), np.int32(0))
    assert slice_size(cost_of(graph)) == 16


def test_sums_of_wide_rows_keep_each_columns_own_infinities():
    x = normal(40, 2**12).astype(np.float32)
    x[3, :3], x[5, 1] = (np.inf, np.inf, np.nan), -np.inf
    graph, _, _ = trace(lambda table: table.sum(axis=0), x)
    by_product = jax.make_jaxpr(lambda table: graph.replay([table], cpu.WIDE_SUMS))(x)
    assert "dot_general" in str(by_product)
    with np.errstate(invalid="ignore"):
        assert_allclose(graph.replay([x], cpu.WIDE_SUMS)[0], x.sum(axis=0), atol=1e-4)


def test_a_jackknife_of_too_many_values_leaves_out_groups(monkeypatch):
    monkeypatch.setattr(jackknives, "_MOST_VALUES", 2**14)
    x = normal(5000, 8) ** 2
    boot = jrs.bootstrap(stats.mean, x, n_resamples=9, key=0)
    assert len(boot._jackknives.parts[0].values) <= 256
    error = np.sqrt(6 / 250) / (6 * np.sqrt(250))  # That of the skewness of 250 groups.
    exact = scipy.stats.skew(x) / (6 * np.sqrt(len(x)))
    assert_allclose(boot._acceleration, exact, atol=Z * error)


def test_a_pile_in_the_last_of_many_columns_is_found():
    x = normal(20, 3000)
    with pytest.warns(jrs.ResampleWarning, match="pile up"):
        jrs.bootstrap(
            lambda d: jnp.append(d.mean(axis=0), d[:, 0].max()), x, n_resamples=199, key=0
        )


def test_intervals_of_many_columns_come_from_their_own_replicates():
    boot = jrs.bootstrap(stats.mean, normal(20, 2500), n_resamples=299, key=0)
    ordered = np.sort(boot.replicates, axis=0)
    low, high = boot.ci(0.9, method="percentile")
    assert ((ordered[13] <= low) & (low <= ordered[15])).all()
    assert ((ordered[-16] <= high) & (high <= ordered[-14])).all()
