"""Data frames, and the plots and tables of many components."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.text import Text

import jaxresample as jrs
from jaxresample import models, stats
from tests.helpers import LAW, MICE, close
from tests.releases import RECORDS

TABLE = np.random.default_rng(5).normal(size=(20, 30))
AWKWARD = "_<b>&$^$"
COLUMNS = {
    "bootstrap": "se bias low high",
    "jackknife": "se bias low high",
    "infinitesimal": "se bias low high",
    "positive": "se low high",
    "curves": "",
    "ideal": "se bias low high",
    "permutation": "pvalue",
    "parametric": "se low high pvalue",
    "validation": "se",
    "bootstrap error": "",
    "selection": "se",
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def wide():
    frame = pd.DataFrame(TABLE, columns=[f"{AWKWARD}{at}" for at in range(30)])
    return jrs.bootstrap(stats.mean, frame, key=0, n_resamples=2000)


@pytest.mark.filterwarnings("ignore:Too few")
@pytest.mark.parametrize(("name", "columns"), COLUMNS.items())
def test_every_result_gives_the_columns_that_apply(name, columns):
    result = pickle.loads((RECORDS / "d32ccf0/results.pickle").read_bytes())[name]
    frame = result.to_frame()
    assert list(frame.columns) == ["name", "estimate", *columns.split()]
    if hasattr(result, "ci"):
        close(
            result.to_frame(0.6, alternative="less")["high"], result.ci(0.6, alternative="less")[1]
        )
    else:
        with pytest.raises(TypeError, match="no arguments"):
            result.to_frame(0.6)


def test_a_frame_holds_the_classical_numbers():
    x = MICE[0]
    row = jrs.jackknife(stats.mean, x).to_frame().iloc[0]
    assert row["name"] == "mean"
    close([row["estimate"], row["se"]], [x.mean(), x.std(ddof=1) / np.sqrt(len(x))])


def test_polars_in_gives_polars_out():
    polars = pytest.importorskip("polars")
    x, y = polars.Series("x", LAW[0]), polars.Series("y", LAW[1])
    grouped = jrs.jackknife(stats.mean, LAW[0], by=polars.Series("g", np.arange(15) % 2))
    boot = jrs.bootstrap(stats.mean, x, key=0, n_resamples=2000)
    results = [grouped, grouped[0], grouped.map(abs)[1], boot.map(abs).extend(1)]
    for result in [*results, jrs.cross_validate(models.linear(), x, y)]:
        assert isinstance(pickle.loads(pickle.dumps(result)).to_frame(), polars.DataFrame)


def test_a_frame_raises_the_intervals_doubts(wide):
    with pytest.warns(jrs.ResampleWarning, match="Too few"):
        wide.to_frame(0.9999)


def test_many_named_components_make_a_forest_and_a_brief_table(wide):
    panel = wide.plot(level=0.8)
    assert isinstance(panel, Axes)
    close([line[:, 0] for line in panel.collections[0].get_segments()], np.transpose(wide.ci(0.8)))
    assert len(panel.get_yticklabels()) == 30
    assert "(18 more)" in repr(wide)
    assert wide._repr_html_().count("<tr>") == 14


def test_a_curve_takes_its_own_axis(wide):
    x = np.linspace(5, 2, 30)
    panel = wide.plot(x=x, simultaneous=True)
    close(panel.lines[0].get_xydata(), np.column_stack([x, wide.estimate])[::-1])
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    close(np.unique(heights), np.unique(wide.ci(simultaneous=True)))
    with pytest.raises(ValueError, match="each of the 30 components"):
        wide.plot(x=x[1:])
    with pytest.raises(ValueError, match="drop it"):
        wide.plot(x=x, kind="histogram")


def test_names_stay_text(wide):
    assert "<b>" not in wide._repr_html_()
    assert 'mathjax_ignore">_&lt;b&gt;&amp;$^$0<' in wide._repr_html_()
    pair = pd.DataFrame({AWKWARD: LAW[0], "b": LAW[1]})
    for panel in (
        wide.plot(),
        wide.plot(x=pd.Series([f"{AWKWARD}{at}" for at in range(30)], name=AWKWARD)),
        jrs.influence_curves(stats.mean, pair, masses=[0, 0.1]).plot(rows=[0])[0],
    ):
        panel.figure.canvas.draw()  # As mathematics, the name is a syntax error.
        assert any(text.get_text().startswith(r"_<b>&\$^\$") for text in panel.findobj(Text))
