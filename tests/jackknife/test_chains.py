import jax
import numpy as np
import pytest
import scipy.signal

import jaxresample as jrs
from tests.helpers import MEAN_GAP, Z, close


def chain(rng, rows, phi):
    """Its autocorrelation time is (1 + phi) / (1 - phi), and its long-run sd 1 / (1 - phi)."""
    return scipy.signal.lfilter([1], [1, -phi], rng.normal(size=rows))


@pytest.mark.parametrize("phi", [0, 0.9])
def test_chosen_blocks_give_the_long_run_error(rng, phi):
    rows = 100_000
    jack = jrs.jackknife(np.mean, chain(rng, rows, phi), block_size="auto")
    blocks = len(jack.replicates)
    close(blocks, np.sqrt(rows * (1 - phi) / (1 + phi)), rtol=0.15)
    close(jack.se, 1 / (1 - phi) / np.sqrt(rows), rtol=Z / np.sqrt(2 * blocks))
    assert f"Blocks of {-(-rows // blocks):,} rows" in repr(jack)


def test_a_missing_draw_does_not_hide_the_autocorrelation(rng):
    x = chain(rng, 40_000, 0.9)
    x[5] = np.nan
    jack = jrs.jackknife(np.nanmean, x, block_size="auto", nan_policy="propagate")
    close(len(jack.replicates), np.sqrt(40_000 / 19), rtol=0.15)


def test_each_chain_has_its_own_size(rng):
    a, b = chain(rng, 600, 0.2), chain(rng, 1200, 0.8)
    jack = jrs.jackknife(MEAN_GAP, a, b, block_size=(20, 100))
    batches = a.reshape(-1, 20).mean(axis=1), b.reshape(-1, 100).mean(axis=1)
    close(jack.se**2, sum(each.var(ddof=1) / len(each) for each in batches))
    assert "Blocks of 20 and 100 rows" in repr(jack)


@pytest.mark.slow
def test_a_slow_variance_and_each_group_get_longer_blocks(rng):
    calm = rng.normal(size=20_000)
    volatile = np.sign(calm) * np.abs(chain(rng, 20_000, 0.98))
    groups = np.repeat(["calm", "volatile"], 20_000)
    jacks = jrs.jackknife(np.var, np.r_[calm, volatile], block_size="auto", by=groups)
    assert 4 * len(jacks["volatile"].replicates) < len(jacks["calm"].replicates)


@pytest.mark.slow
def test_a_short_chain_is_doubted(rng):
    with pytest.warns(jrs.ResampleWarning, match="only . blocks"):
        jrs.jackknife(np.mean, chain(rng, 500, 0.99), block_size="auto")


def test_mistakes_name_their_fix(rng):
    x = rng.normal(size=100)
    for size, message in [("best", "or 'auto'"), ((5, 5), "one for each"), ([0], "at least 1")]:
        with pytest.raises(ValueError, match=message):
            jrs.jackknife(np.mean, x, block_size=size)
    with pytest.raises(TypeError, match="pass a number"):
        jax.jit(lambda x: jrs.jackknife(jrs.stats.mean, x, block_size="auto").se)(x)
