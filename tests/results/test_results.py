import dataclasses
import json
import pickle
import pkgutil
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes

import jaxresample as jrs
from jaxresample import stats
from jaxresample._results import storage
from tests.helpers import LAW, MEAN_GAP, MICE, MIXTURE, close
from tests.releases.results import MAKERS


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_prints_converts_pickles_and_plots(make):
    result = make()
    assert 3 <= len(repr(result).splitlines()) <= 10
    assert result._repr_html_().startswith("<table>")
    summary = json.dumps(result.to_dict())
    for copy in (pickle.loads(pickle.dumps(result)), jax.tree.map(lambda leaf: leaf, result)):
        assert (repr(copy), json.dumps(copy.to_dict())) == (repr(result), summary)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.estimate = 0
    for panel in np.ravel(result.plot()):
        assert isinstance(panel, Axes)
        assert panel.has_data()
    panel.figure.canvas.draw()


def test_the_first_stored_format_opens_whole():
    def same(now, then):
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)

    stored = pickle.loads(
        (Path(__file__).parents[1] / "samples/results_format_1.pickle").read_bytes()
    )
    for result, summary in stored.values():
        now = result.to_dict()
        for name, value in summary.items():
            jax.tree.map(same, now[name], value)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore(storage.FORMAT + 1, "BootstrapResult", {})


def test_replicates_are_read_only():
    with pytest.raises(ValueError, match="read-only"):
        jrs.jackknife(stats.mean, MIXTURE).replicates[0] = 0


def test_names_are_escaped():
    result = jrs.jackknife(stats.mean, pd.DataFrame({"<script>": LAW[0], "$^$": LAW[1]}))
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    panels = result.plot()
    panels[0].figure.canvas.draw()
    assert panels[0].get_title() == "<script>"


def test_printing_keeps_large_neighbours_apart_and_long_results_short():
    assert "1000000004.5" in repr(jrs.jackknife(stats.mean, 1e9 + np.arange(10)))
    assert "(88 more)" in repr(jrs.jackknife(stats.mean, np.outer(LAW[0], MIXTURE)))


def test_histogram_marks_the_interval_and_the_estimate():
    result, (_, ax) = jrs.bootstrap(stats.corr, *LAW, key=0), plt.subplots()
    assert result.plot(ax) is ax
    close([line.get_xdata()[0] for line in ax.lines], [*result.ci(), result.estimate])
    se, bias = result.plot(kind="convergence").lines[:2]
    close([se.get_ydata()[-1], bias.get_ydata()[-1]], [result.se, result.bias])


def test_inflated_jackknife_has_the_bootstraps_scale():
    result = jrs.jackknife(stats.mean, MIXTURE)
    widths = [
        sum(bar.get_width() for bar in result.plot(inflate=on).patches) for on in (False, True)
    ]
    close(widths[1] / widths[0], np.sqrt(99))


def test_the_shaded_area_is_the_asl():
    result = jrs.permutation_test(MEAN_GAP, *MICE, alternative="greater", exact=True)
    shaded = result.plot().containers[0]
    close(sum(bar.get_width() * bar.get_height() for bar in shaded), 1608 / 11440)


def test_plotting_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        jrs.jackknife(stats.mean, MIXTURE).plot()


def test_every_stored_class_has_a_stored_name():
    def descendants(cls):
        return {each for child in cls.__subclasses__() for each in (child, *descendants(child))}

    for name in jrs.__all__:  # Classes load on first use.
        getattr(jrs, name)
    named = {pkgutil.resolve_name(f"jaxresample.{home}") for home in storage._STORED.values()}
    concrete = {cls for cls in descendants(storage.Stored) if "__dataclass_fields__" in vars(cls)}
    assert {cls.__name__ for cls in concrete - named} == {"Result", "StatisticResult"}


def test_a_large_samples_condensed_jackknife_is_stored(rng):
    result = jrs.bootstrap(stats.mean, rng.gamma(2, size=20_000), n_resamples=399, key=0)
    close(pickle.loads(pickle.dumps(result)).map(np.log).ci(), result.map(np.log).ci())
