import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxresample as jrs
from jaxresample._plans import bits, indices, sums, variates
from jaxresample._plans.sums import sum_drawn_rows
from tests.helpers import LEAST_PVALUE, Z, close, drawn_rows, uniform


def keys(count):
    seed = np.array([0, 7], np.uint32)
    return jax.vmap(lambda number: bits.replicate_key(seed, number))(jnp.arange(count))


def uncorrelated(first, second):
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < Z / np.sqrt(first.size)


def test_words_are_splitmix64(x64):
    # The published first outputs for state 0.
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert bits.words(np.uint64(0), 4)[1:].tolist() == expected


def test_whole_resamples_are_uniform():
    uniform(drawn_rows(5, 100_000), 5**5)


@pytest.mark.parametrize("bound", [3, 1000, 1024, 1025, 2**16 + 1, 3 * 2**29])
def test_indices_are_uniform_alone_and_in_pairs(bound):
    drawn = np.asarray(jax.vmap(lambda key: indices.indices(key, bound, 8))(keys(30_000)), np.int64)
    assert drawn.min() >= 0
    assert drawn.max() < bound
    bins = next(size for size in (8, 5, 3, 1) if bound % size == 0 or bound > 2**16)
    # At 3 * 2**29, 32 bits would favour two residues in three by half.
    uniform(drawn.reshape(-1) % (3 if bound > 2**16 else bins), 3 if bound > 2**16 else bins)
    for other in (1, 2, 4):
        uniform(drawn[:, [0, other]] * bins // bound, bins**2)
        uniform(drawn[:, [0, other]] % bins, bins**2)


@pytest.mark.parametrize("columns", [1, 2, 3])
@pytest.mark.parametrize(
    ("bound", "count"),
    [
        *[(2, 1), (15, 15), (7, 32), (1000, 999), (1500, 35), (70_000, 43)],
        *[(70_000, 2051), (70_000, 20_495), (9, 5001), (9, 5007), (2000, 5001)],
    ],
)
def test_the_summing_loops_take_the_same_rows(bound, count, columns, rng):
    table = rng.integers(1000, size=(bound, columns)).astype(np.float32)
    drawn = jax.vmap(lambda key: indices.indices(key, bound, count))(keys(50))
    sums = jax.vmap(lambda key: sum_drawn_rows(key, table, count))(keys(50))
    close(sums, table[drawn].sum(axis=1))


@pytest.mark.parametrize(
    ("bound", "count"), [(2, 1), (15, 15), (1000, 40), (1500, 35), (70_000, 43)]
)
def test_a_gpu_sums_the_same_rows_word_by_word(bound, count, rng):
    table = rng.integers(1000, size=(bound, 3)).astype(np.float32)
    drawn = jax.vmap(lambda key: indices.indices(key, bound, count))(keys(50))
    found = jax.vmap(lambda key: sums.sum_word_by_word(key, table, count))(keys(50))
    close(found, table[drawn].sum(axis=1))


@pytest.mark.parametrize("rows", [1, 4, 61, 62, 63, 64])
def test_a_gpu_sums_and_counts_no_padding(rows, rng):
    table, used = rng.integers(1000, size=(64, 2)).astype(np.float32), np.int32(rows)
    drawn = jax.vmap(lambda key: indices.indices(key, rows, rows))(keys(50))
    found = jax.vmap(lambda key: sums.sum_word_by_word(key, table, 64, used))(keys(50))
    close(found, table[drawn].sum(axis=1))
    counts = jax.vmap(lambda key: indices.tally_in_words(key, 64, 64, used))(keys(50))
    close(counts, np.apply_along_axis(np.bincount, -1, drawn, minlength=64))


@pytest.mark.parametrize(("bound", "count"), [(7, 3), (1000, 32), (1000, 43), (1500, 35)])
def test_indices_follow_their_definition_on_every_platform(bound, count, x64):
    key, per_word = jax.random.key(5), 4 if bound <= 1024 else 2

    def split(word):
        low, high = word % 2**32, word >> 32
        fractions = [low, high, low * bound % 2**32, high * bound % 2**32]
        return [fraction * bound >> 32 for fraction in fractions[:per_word]]

    *whole, last = map(split, bits.words(bits.state_of(key), count // per_word + 1).tolist())
    expected = [*np.transpose(whole).ravel(), *last[: count % per_word]]
    assert indices.draw_rows(key, np.arange(bound), count).tolist() == expected
    assert indices.one_by_one(key, bound, count).tolist() == expected


def test_replicates_keys_and_samples_are_independent():
    rows = drawn_rows(50, 4000)
    uncorrelated(rows[1:], rows[:-1])
    uncorrelated(rows[1:, 2:], rows[:-1, :-2])
    uncorrelated(rows, drawn_rows(50, 4000, key=1))
    uncorrelated(rows[1:], drawn_rows(50, 4000, key=1)[:-1])
    x = np.arange(50)
    both = jrs.bootstrap(lambda a, b: (a, b), x, x, paired=False, key=0, n_resamples=4000)
    uncorrelated(*both.replicates)


@pytest.mark.parametrize("batch_size", [1, 7, 64, 10_000])
def test_draws_ignore_batch_size_and_count(batch_size):
    close(drawn_rows(9, 130, batch_size=batch_size), drawn_rows(9, 1000)[:130])


@pytest.mark.parametrize(
    "key", [np.int64(3), jax.random.key(3), jax.random.PRNGKey(3), jnp.array(3)]
)
def test_every_form_of_one_key_draws_alike(key):
    close(drawn_rows(9, 20, key=key), drawn_rows(9, 20, key=3))


def test_distinct_keys_draw_differently():
    distinct = [0, 1, -1, 2**32, *(jax.random.key(seed, impl="rbg") for seed in (5, 6))]
    assert len({drawn_rows(9, 20, key=key).tobytes() for key in distinct}) == len(distinct)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda key: variates.normal(key, (5,), np.float32), scipy.stats.norm),
        (lambda key: variates.exponential(key, 5, np.float32), scipy.stats.expon),
    ],
    ids=["normal", "exponential"],
)
def test_continuous_variates(draw, law):
    drawn = np.asarray(jax.vmap(draw)(keys(40_000)), np.float64).ravel()
    assert scipy.stats.kstest(drawn, law.cdf).pvalue > LEAST_PVALUE


def test_poisson_variates():
    drawn = np.minimum(jax.vmap(lambda key: variates.poisson_one(key, 5))(keys(40_000)), 6).ravel()
    chances = [*scipy.stats.poisson.pmf(range(6), 1), scipy.stats.poisson.sf(5, 1)]
    test = scipy.stats.chisquare(np.bincount(drawn), np.multiply(chances, drawn.size))
    assert test.pvalue > LEAST_PVALUE


@pytest.mark.parametrize(("ranks", "size"), [((0, 1, 20, 49), 50), ((0, 1), 2), ((5,), 11)])
def test_order_statistics_have_their_beta_distributions(ranks, size):
    bound = 2**30
    drawn = jax.vmap(lambda key: variates.sorted_indices(key, bound, size, ranks))(keys(100_000))
    for rank, column in zip(ranks, np.asarray(drawn).T / bound, strict=True):
        law = scipy.stats.beta(rank + 1, size - rank)
        assert scipy.stats.kstest(column, law.cdf).pvalue > LEAST_PVALUE


@pytest.mark.parametrize(("bound", "count"), [(40, 40), (1000, 333), (5001, 5001)])
@pytest.mark.parametrize("counter", [indices.tally_in_bytes, indices.tally_in_words])
def test_counts_in_bytes_keep_replicates_apart(counter, bound, count):
    # Seven replicates make one group of the shortest resamples, and several of the others.
    drawn = jax.vmap(lambda key: indices.indices(key, bound, count))(keys(21))
    expected = np.apply_along_axis(np.bincount, -1, drawn, minlength=bound).reshape(3, 7, bound)
    tally = functools.partial(counter, bound=bound, count=count)
    close(tally(keys(21)[0]), expected[0, 0])
    close(jax.vmap(jax.vmap(tally))(keys(21).reshape(3, 7)), expected)


@pytest.mark.parametrize("rows", [1, 2, 5000])
def test_a_gpus_weighted_sums_and_their_derivatives(rows, rng, x64, monkeypatch):
    weights, table = rng.exponential(size=(3, rows)), rng.normal(size=(rows, 4))
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    batched = jax.jit(jax.vmap(sums.of_few_columns.__wrapped__, (0, None)))
    found, totals = batched(weights, table)
    close(found, weights @ table)
    close(totals, weights.sum(axis=1))
    by_weight, by_value = jax.grad(lambda *both: batched(*both)[0].sum(), (0, 1))(weights, table)
    close(by_weight, np.tile(table.sum(axis=1), (3, 1)))
    close(by_value.T, np.tile(weights.sum(axis=0), (4, 1)))
