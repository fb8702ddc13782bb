"""Programs and pickles made with any release keep working."""

import functools
import io
import json
import pickle
import sys

import pytest

import jaxresample as jrs
from tests.helpers import close
from tests.releases import RECORDS
from tests.releases.calls import CALLS, numbers_of
from tests.releases.names import public_names
from tests.releases.results import MORE_MAKERS, contents, frame_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")

RELEASES = sorted(folder.name for folder in RECORDS.iterdir())


@functools.cache
def recorded(release, table):
    return json.loads((RECORDS / release / f"{table}.json").read_text())


def stored(release):
    return pickle.loads((RECORDS / release / "results.pickle").read_bytes())


def tolerance(name):
    return 1e-5 if name == "float32" else 1e-9


def holds(now, then, rel):
    """``now`` has all that ``then`` had. Its dicts may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            holds(now[key], value, rel)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            holds(*pair, rel)
    else:
        assert now == (
            pytest.approx(then, rel, rel / 10, nan_ok=True) if isinstance(then, float) else then
        )


def entries(table):
    return [
        pytest.param(release, name, value, id=f"{release}-{name}")
        for release in RELEASES
        for name, value in recorded(release, table).items()
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_stay(release):
    def by_position(parameters):
        return [each for each in parameters if "POSITIONAL" in each]

    today = public_names()
    for name, then in recorded(release, "names").items():
        now = today[name]
        if then is not None:
            if then[:1] == ["VAR_POSITIONAL data"] and now[0].startswith("POSITIONAL_ONLY"):
                # A statistic may name its data, if it takes no other number of arguments.
                count = len(by_position(now))
                assert getattr(jrs.stats, name.rpartition(".")[2]).arity == count, name
                now = [then[0], *now[count:]]
            assert set(then) <= set(now), name
            assert by_position(now)[: len(by_position(then))] == by_position(then), name
            assert all("=" in each or "VAR_" in each for each in set(now) - set(then)), name


@pytest.mark.parametrize("name", {name: 0 for r in RELEASES for name in recorded(r, "calls")})
def test_a_seeded_call_keeps_its_replicates(name):
    now = numbers_of(CALLS[name]())
    for release in RELEASES:
        if then := recorded(release, "calls").get(name):
            close(now, then, rtol=tolerance(name), atol=1e-11)


@pytest.mark.parametrize(("release", "name", "then"), entries("results"))
def test_a_stored_result_opens_whole(release, name, then):
    now = contents(stored(release)[name])
    for attribute, numbers in then["numbers"].items():
        # A p-value counts replicates within rounding of the null as ties, which shows in float32.
        is_blurred = (name, attribute) == ("float32", "pvalue")
        close(now["numbers"][attribute], numbers, rtol=1e-4 if is_blurred else tolerance(name))
    holds(now["dict"], then["dict"], tolerance(name))
    holds(now["frame"], then.get("frame", {}), tolerance(name))
    assert now["printed"][: len(then["printed"])] == then["printed"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MORE_MAKERS)
def test_a_result_made_today_gives_the_same_frame(name):
    then = recorded("c4adaa4", "results")[name]["frame"]
    holds(frame_of(MORE_MAKERS[name]()), then, tolerance(name))


@pytest.mark.parametrize("release", RELEASES)
def test_every_type_of_result_was_stored(release):
    names = recorded(release, "names")
    types = {name for name in jrs.__all__ if f"jaxresample.{name}.to_dict" in names}
    assert {type(result).__name__ for result in stored(release).values()} == types


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickle_depends_on_no_version_of_jax_or_of_a_frame_library(release):
    packages = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            packages.add(module.partition(".")[0])
            return super().find_class(module, name)

    Noting(io.BytesIO((RECORDS / release / "results.pickle").read_bytes())).load()
    assert packages - sys.stdlib_module_names == {"jaxresample", "numpy"}
