"""Chunks that fit a device, and going on when one does not."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jrs
from jaxresample._engine import Engine, Job, device_memory, job
from jaxresample._engine.program import Program
from jaxresample._engine.recheck import Rechecked
from tests.gpu_routes import as_on_a_gpu
from tests.helpers import MIXTURE, close, drawn_rows
from tests.processes import in_two_processes

NUMBERS = range(3, 103)
SQUARES = np.arange(3.0, 103)[:, None] ** 2


def exhausted():
    return jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


@pytest.fixture(autouse=True)
def nothing_remembered(monkeypatch):
    monkeypatch.setattr(device_memory._own_limits, "entries", OrderedDict())


class Unfetchable:
    def __array__(self, *args, **kwargs):
        raise exhausted()


def run_out(monkeypatch, when, fits, from_number=0):
    """Make chunks larger than ``fits`` fail. Returns each launch's first number and size."""
    compiled, launches = Job._compiled, []

    def failing(self, size, *arguments):
        if when == "compile" and size > fits:
            raise exhausted()
        step = compiled(self, size, *arguments)

        def launch(constants, cursor):
            launches.append((int(cursor[0]), size))
            if size <= fits or cursor[0] < from_number:
                return step(constants, cursor)
            if when == "launch":
                raise exhausted()
            cursor, values = step(constants, cursor)
            return cursor, jax.tree.map(lambda _: Unfetchable(), values)

        launch.memory_analysis = step.memory_analysis
        return launch

    monkeypatch.setattr(Job, "_compiled", failing)
    return launches


def squares(batch_size=128, devices=None, gap=False):
    def square(at):
        return jnp.where(gap & (at % 7 == 0), np.nan, at.astype(float) ** 2)[None]

    return Engine.create(True, batch_size, devices=devices).prepare(lambda: square)


def rechecked():
    def careful(numbers):
        return Engine.create(True, 128).prepare(
            lambda known: lambda at: known[at].astype(float)[None] ** 2, numbers
        )

    return Rechecked(squares(gap=True), careful, np.ones(1, bool))


def total(values, included):
    return (values * included[:, None]).sum(axis=0)


PATHS = {
    "run": (lambda job: job.run(NUMBERS), SQUARES),
    "start": (lambda job: job.start(NUMBERS)(), SQUARES),
    "add_up": (lambda job: job.add_up(NUMBERS, 10), SQUARES.reshape(10, 10, 1).sum(axis=1)),
    "reduce": (lambda job: job.reduce(NUMBERS, total, np.add), SQUARES.sum(axis=0)),
}


@pytest.mark.parametrize("when", ["compile", "launch", "fetch"])
@pytest.mark.parametrize("make", [squares, rechecked])
@pytest.mark.parametrize("path", PATHS)
def test_every_path_survives_running_out(path, make, when, either_platform, monkeypatch):
    launches, (run, expected) = run_out(monkeypatch, when, fits=40), PATHS[path]
    close(run(make()), expected)
    assert 32 in {size for _, size in launches}


@pytest.mark.parametrize("when", ["launch", "fetch"])
def test_a_run_goes_on_from_where_it_was_and_remembers(
    when, either_platform, monkeypatch, compiles
):
    monkeypatch.setattr(job, "_CHUNKS_AHEAD", 2)
    launches = run_out(monkeypatch, when, fits=16, from_number=60)
    close(squares(32).run(NUMBERS), SQUARES)
    # On a GPU, the chunk from 35 is still running when the next launch fails, so it runs again.
    unstored = [35, 51] if (either_platform, when) == ("gpu", "launch") else []
    assert [first for first, size in launches if size == 16] == [*unstored, 67, 83, 99]
    launches.clear()
    compiles.clear()
    close(squares(32).run(NUMBERS), SQUARES)
    assert {size for _, size in launches} == {16}
    assert not compiles


def test_lanes_and_devices_survive_running_out(monkeypatch):
    monkeypatch.setattr(job, "cpu_threads", lambda: 3)
    monkeypatch.setattr(job, "threads_worth_starting", lambda *_: 3)
    launches = run_out(monkeypatch, "fetch", fits=20)
    close(squares(32).run(NUMBERS), SQUARES)
    close(squares(32, tuple(jax.devices("cpu")[:3])).run(NUMBERS), SQUARES)
    assert {size for _, size in launches} == {32, 16, 33, 15}


def test_a_chunk_of_one_names_the_remedy_and_is_not_remembered(monkeypatch):
    with monkeypatch.context() as patch:
        run_out(patch, "compile", fits=0)
        with pytest.raises(MemoryError, match=r"one replicate at a time.*devices=jax"):
            squares().run(NUMBERS)
    launches = run_out(monkeypatch, "launch", fits=128)
    close(squares().run(NUMBERS), SQUARES)
    assert launches == [(3, 128)]


def test_running_out_on_the_estimate_names_the_remedy(monkeypatch):
    def failing(*_):
        raise exhausted()

    monkeypatch.setattr(Program, "call", failing)
    with pytest.raises(MemoryError, match="use fewer rows"):
        jrs.bootstrap(jrs.verbatim(jnp.std), MIXTURE, key=0)


def test_other_errors_are_not_tried_again(monkeypatch):
    tried = []

    def broken(self, size, *_):
        tried.append(size)
        raise jax.errors.JaxRuntimeError("INTERNAL: no kernel")

    monkeypatch.setattr(Job, "_compiled", broken)
    with pytest.raises(jax.errors.JaxRuntimeError, match="no kernel"):
        squares().run(NUMBERS)
    assert tried == [128]


def test_a_bootstrap_keeps_its_replicates(either_platform, monkeypatch):
    expected = MIXTURE[drawn_rows(100, 300)].std(axis=1)
    run_out(monkeypatch, "fetch", fits=100)
    result = jrs.bootstrap(jnp.std, MIXTURE, key=0, n_resamples=300, batch_size=256)
    close(result.replicates, expected)


def test_groups_that_do_not_fit_together_run_alone(monkeypatch):
    def errors():
        result = jrs.bootstrap(
            jrs.stats.mean, MIXTURE, by=np.arange(100) % 4, key=0, n_resamples=500
        )
        return [each.se for each in result.values()]

    def too_large():
        tried.append(True)
        raise exhausted()

    expected, tried = errors(), []
    monkeypatch.setattr(Engine, "stage_for_each", lambda *_: too_large)
    close(errors(), expected)
    assert tried


@pytest.fixture
def free(monkeypatch):
    """The bytes that a device of 8 GiB has free, which a test may change."""
    sizes = [8 * 2**30, 2**22]
    monkeypatch.setattr(device_memory, "memory_of", lambda _: tuple(sizes))
    with as_on_a_gpu():
        device_memory._own_limits.entries.clear()
        yield sizes


def sorting(batch_size=None, scale=1.0):
    def build(scale):
        return lambda at: jnp.sort(jnp.sin(scale * at * jnp.arange(500.0)))[:1]

    return Engine.create(False, batch_size).prepare(build, jnp.float32(scale))


def test_the_chunk_follows_the_compiled_program_and_then_stays(free, compiles):
    sorted_job = sorting()
    compiles.clear()
    size = sorted_job._chunk_size(10**6, fixed_count=False)
    assert len(compiles) <= 2
    assert free[1] / 8 < sorted_job._bytes_needed(size, None) <= free[1] / 2
    compiles.clear()
    free[1] //= 16
    assert sorting()._chunk_size(10**6, fixed_count=False) == size
    sorting().run(range(2 * size))
    assert not compiles


def test_a_batch_size_is_kept(free):
    assert sorting(50_000)._chunk_size(10**6, fixed_count=False) == 50_000


def test_free_memory_is_the_limit_less_what_is_in_use():
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 1000, "bytes_in_use": 300}

    assert device_memory.memory_of(Device()) == (1000, 700)


@pytest.mark.parametrize(("how", "share"), [("jit", 1 / 4), ("vmap", 1 / 2), ("grad", 1)])
def test_a_traced_run_fits(how, share, free):
    def least(scale):
        return sorting(scale=scale).run(range(4096)).sum()

    function = {
        "jit": least,
        "grad": jax.grad(least),
        "vmap": lambda scale: jax.vmap(least)(scale + jnp.arange(32)),
    }[how]
    assert device_memory.bytes_needed(jax.jit(function).lower(1.0).compile()) <= share * free[1]


def test_the_derivative_of_a_loop_fits(free):
    def build(scale):
        def step(_, centre):
            return jnp.tanh(centre + scale * jnp.arange(50, dtype=scale.dtype)).mean()

        return lambda at: jax.lax.fori_loop(0, 100, step, jnp.sin(at * scale))[None]

    def summed(scale):
        return Engine.create(False, None).prepare(build, scale).run(range(4096)).sum()

    gradient = jax.jit(jax.grad(summed)).lower(np.float32(1)).compile()
    assert device_memory.bytes_needed(gradient) <= free[1]


def test_a_statistic_may_name_the_callers_axis(free):
    def shares(scale):
        build = lambda: lambda at: jax.lax.psum(scale * at, "outer")  # noqa: E731
        return Engine.create(False).prepare(build).run(range(4))

    close(jax.vmap(shares, axis_name="outer")(jnp.arange(3.0))[0], [0, 3, 6, 9])


def test_groups_run_in_chunks_that_fit(free, monkeypatch):
    free[1], sizes, in_slices = 2**15, [], job.in_slices
    monkeypatch.setattr(job, "in_slices", lambda *x: sizes.append(x[2]) or in_slices(*x))
    options = {"key": 0, "n_resamples": 500}
    result = jrs.bootstrap(jrs.stats.var, MIXTURE, by=np.arange(100) % 4, **options)
    alone = jrs.bootstrap(jrs.stats.var, MIXTURE, by=np.arange(100) % 4, batch_size=500, **options)
    close([x.replicates for x in result.values()], [x.replicates for x in alone.values()])
    assert 1 < max(sizes) < 500


TWO_PROCESSES = """
import sys, jax
rank = int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 1)
jax.distributed.initialize(sys.argv[1], 2, rank, coordinator_bind_address=sys.argv[1])
import jax.numpy as jnp, pytest
from jaxresample._engine import Engine
from jaxresample._engine import Placement
from jaxresample._engine import device_memory
Placement.on_cpu = False
device_memory.memory_of = lambda _: [(2**33, 2**33), (2**32, 2**22)][rank]
engine = Engine.create(False, devices=tuple(jax.devices("cpu")))
job = engine.prepare(lambda: lambda at: jnp.sort(at + jnp.arange(500.0))[0])
assert job.run(range(10_000)).tolist() == list(range(10_000))
size = job._chunk_size(10_000, False)
assert job._bytes_needed(size, None) <= 2**21
with pytest.raises(MemoryError, match=f"batch_size={size // 2} or less in every process"):
    job._limit.halved(size, RuntimeError())
print("chunk", size)
"""


@pytest.mark.slow
def test_processes_agree_on_the_chunk_of_the_poorest():
    printed = in_two_processes(lambda address, rank: ["-c", TWO_PROCESSES, address, rank])
    first, second = (each.splitlines()[-1] for each in printed)
    assert first == second
