"""A GPU's branches, forced on the CPU."""

import jax
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample._core import padding
from tests.every_method import CALLS, MORE_CALLS, X, Y, line, parabola
from tests.gpu_routes import as_on_a_gpu
from tests.helpers import close, drawn_rows

EVERY_CALL = CALLS | MORE_CALLS


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_CALL)
def test_a_gpus_routes_give_the_cpus_results(name):
    with as_on_a_gpu():
        found = EVERY_CALL[name](X, Y, 0)
    assert np.isfinite(found).all()
    close(found, EVERY_CALL[name](X, Y, 0), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bootstrap", "sums: lstsq", "weights: median"])
def test_so_do_those_for_samples_too_large_to_pad(name, monkeypatch):
    x, y = np.random.default_rng(1).normal(size=(2, 40))
    expected = EVERY_CALL[name](x, y, 0)
    monkeypatch.setattr(padding, "LARGEST_CAPACITY", 0)
    with as_on_a_gpu():
        close(EVERY_CALL[name](x, y, 0), expected)


@pytest.mark.slow
def test_so_do_its_traced_routes(x64):
    with as_on_a_gpu():
        found = jax.jit(CALLS["bootstrap"])(X, Y, 0)
    close(found, CALLS["bootstrap"](X, Y, 0))


def test_a_gpu_draws_the_rows_that_a_cpu_does():
    on_cpu = {rows: drawn_rows(rows, 5) for rows in (7, 1025)}
    with as_on_a_gpu() as taken:
        for rows, expected in on_cpu.items():
            np.testing.assert_array_equal(drawn_rows(rows, 5), expected)
    assert taken


@pytest.mark.slow
def test_the_calls_hold_the_forms_that_they_name():
    assert {jrs.explain(each, X, Y, paired=True).form for each in (line, parabola)} == {"sums"}
    assert jrs.explain(lambda x: jax.numpy.median(x), X).form == "weights"
