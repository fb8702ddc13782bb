"""Worker processes change nothing but the time, and none outlives a call that goes wrong."""

import _thread
import multiprocessing
import os
import sys
import threading
import time
import traceback
import types
import warnings

import jax
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import jaxresample as jrs

X = np.random.default_rng(0).normal(size=20)
FRAME = pd.DataFrame({"x": X, "arm": list("ab") * 10})


@pytest.fixture(scope="module", autouse=True)
def _no_workers_left():
    yield
    import loky

    loky.get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def bootstrap(function, workers, data=X, **options):
    statistic = jrs.on_host(function, workers=workers)
    return jrs.bootstrap(statistic, data, key=0, n_resamples=99, batch_size=8, **options)


def test_workers_do_the_work():
    here, seen = os.getpid(), []

    def mean(x):
        seen.append(here)
        return x.mean()

    bootstrap(mean, 2)
    assert len(seen) < 20


@pytest.mark.parametrize(
    ("function", "data", "options"),
    [
        (lambda x: {"mean": x.mean(), "ends": np.sort(x)[[3, -3]]}, X, {}),
        (lambda d: d.groupby("arm").x.mean().sort_values(), FRAME, {}),
        (lambda x, axis=0: x.std(axis), X, {"keep_replicates": False}),
        (lambda x: x.sum(), X, {"scheme": jrs.schemes.Poisson()}),
        (lambda x, *, key: x.mean() + jax.random.key_data(key).tolist()[0] % 7, X, {}),
    ],
    ids=["pytree", "frame", "axis", "weights", "key"],
)
def test_the_numbers_do_not_depend_on_workers(function, data, options):
    alone, shared = (bootstrap(function, each, data, **options) for each in (1, 2))
    np.testing.assert_allclose(*(jax.tree.leaves(x.se)[0] for x in (alone, shared)), rtol=1e-12)
    if "keep_replicates" not in options:
        np.testing.assert_equal(alone.replicates, shared.replicates)


@pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")
def test_an_inner_bootstrap_does_not_depend_on_workers():
    results = (bootstrap(lambda x: x.mean(), each) for each in (1, 2))
    np.testing.assert_equal(*(tuple(x.ci(0.8, method="calibrated", n_inner=19)) for x in results))


@pytest.mark.parametrize("action", ["always", "default"])
def test_warnings_read_as_without_workers(action):
    def wary(x):
        if x.mean() > 0.1:
            warnings.warn("high", FutureWarning, stacklevel=1)
        return x.mean()

    def heard(workers):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action)
            bootstrap(wary, workers)
        return [(str(x.message), x.category, x.filename, x.lineno) for x in caught]

    assert heard(2) == heard(1) != []


def test_an_error_reads_as_without_workers():
    class Awkward(Exception):
        def __init__(self, first, second):  # Such an error cannot be unpickled.
            super().__init__(first + second)

    def fussy(x):
        if x.mean() > 0.1:
            raise Awkward("too ", "high")
        return x.mean()

    def raised(workers):
        with pytest.raises(Awkward) as caught:
            bootstrap(fussy, workers)
        return str(caught.value), caught.value.__notes__, traceback.extract_tb(caught.tb)[-1]

    assert raised(2) == raised(1)
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_a_function_with_a_generator_of_its_own_runs_here():
    def noisy(rng):
        return lambda x: x.mean() + rng.normal()

    with pytest.warns(jrs.ResampleWarning, match="another value in another process"):
        shared = bootstrap(noisy(np.random.default_rng(0)), 2)
    alone = bootstrap(noisy(np.random.default_rng(0)), 1)
    np.testing.assert_equal(shared.replicates, alone.replicates)


@pytest.mark.parametrize("held", ["a lock", pytest.param("a module", marks=pytest.mark.slow)])
def test_a_function_that_cannot_be_moved_runs_here(held, monkeypatch):
    thing = threading.Lock()
    if held == "a module":
        thing = types.ModuleType("only_here")
        monkeypatch.setitem(sys.modules, "only_here", thing)
    with pytest.warns(jrs.ResampleWarning, match="cannot be moved to another process"):
        shared = bootstrap(lambda x: thing and x.mean(), 2)
    np.testing.assert_equal(shared.replicates, bootstrap(lambda x: x.mean(), 1).replicates)


@pytest.mark.slow
def test_a_worker_that_dies_is_a_clear_error():
    here = os.getpid()
    with pytest.raises(RuntimeError, match=r"worker process died.*workers=1"):
        bootstrap(lambda x: x.mean() if os.getpid() == here else os._exit(1), 2)
    assert not multiprocessing.active_children()
    assert bootstrap(lambda x: x.mean(), -1).n_failed == 0


@pytest.mark.slow
def test_ctrl_c_ends_the_workers(tmp_path):
    here, started = os.getpid(), tmp_path / "started"

    def stuck(x):
        if os.getpid() != here:
            started.touch()
            time.sleep(600)
        return x.mean()

    def interrupt():
        while not started.exists():
            time.sleep(0.05)
        _thread.interrupt_main()

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        bootstrap(stuck, 2)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("workers", [0, -2, 1.5, True, None])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers=-1"):
        jrs.on_host(np.mean, workers=workers)


@pytest.mark.notebooks
def test_workers_run_a_function_from_a_notebook():
    cells = [
        "import numpy as np, jaxresample as jrs\nx, power = np.arange(1.0, 30), 2",
        "f = lambda x: np.log(x.mean() ** power - 200)",
        "shared = jrs.bootstrap(jrs.on_host(f, workers=2), x, key=0, n_resamples=999)",
        "alone = jrs.bootstrap(jrs.on_host(f), x, key=0, n_resamples=999)",
        "np.testing.assert_equal(shared.replicates, alone.replicates)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    printed = str(nbclient.execute(notebook, timeout=120).cells[2].outputs)
    assert "invalid value encountered in log" in printed
    assert "without workers" not in printed
