"""Programs and pickles made with any release keep working."""

import json
import pickle

import jax
import pytest

import jaxresample as jrs
from tests.helpers import close
from tests.releases import RECORDS
from tests.releases.calls import CALLS, numbers_of
from tests.releases.names import public_names
from tests.releases.results import contents

pytestmark = pytest.mark.filterwarnings("ignore::jaxresample.ResampleWarning")

RELEASES = sorted(folder.name for folder in RECORDS.iterdir())


def recorded(release, table):
    return json.loads((RECORDS / release / f"{table}.json").read_text())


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
            assert set(then) <= set(now), name
            assert by_position(now)[: len(by_position(then))] == by_position(then), name
            assert all("=" in each or "VAR_" in each for each in set(now) - set(then)), name


@pytest.mark.parametrize(("release", "name", "expected"), entries("calls"))
def test_a_seeded_call_keeps_its_replicates(release, name, expected):
    close(numbers_of(CALLS[name]()), expected, rtol=1e-5 if name == "float32" else 1e-9, atol=1e-11)


@pytest.mark.parametrize(("release", "name", "then"), entries("results"))
def test_a_stored_result_opens_whole(release, name, then):
    def same(now, then):
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)

    now = contents(pickle.loads((RECORDS / release / "results.pickle").read_bytes())[name])
    for attribute, numbers in then["numbers"].items():
        close(now["numbers"][attribute], numbers)
    summary = json.loads(json.dumps(now["dict"]))
    jax.tree.map(same, {key: summary[key] for key in then["dict"]}, then["dict"])
    assert now["printed"][: len(then["printed"])] == then["printed"]


@pytest.mark.parametrize("release", RELEASES)
def test_every_type_of_result_was_stored(release):
    stored = pickle.loads((RECORDS / release / "results.pickle").read_bytes())
    names = recorded(release, "names")
    types = {name for name in jrs.__all__ if f"jaxresample.{name}.to_dict" in names}
    assert {type(result).__name__ for result in stored.values()} == types
