import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score

import jaxresample as jrs
from tests.helpers import close, drawn_rows

EACH_F1 = jrs.stats.f1(average=None)


@pytest.mark.parametrize("classes", [["owl", "cat", "dog"], [10, -1, 2]], ids=["text", "numbers"])
def test_each_class_has_scikit_learns_score(rng, classes):
    labels, predictions = rng.choice(classes, (2, 60))
    boot = jrs.bootstrap(EACH_F1, labels, predictions, n_resamples=20, key=0)
    close(
        jrs.stats.f1(labels, predictions, average=None), f1_score(labels, predictions, average=None)
    )
    expected = [f1_score(labels[at], predictions[at], average=None) for at in drawn_rows(60, 20)]
    close(boot.replicates, expected)
    assert list(boot.to_frame(method="normal").name) == list(map(str, sorted(classes)))


def test_categories_are_in_sorted_order():
    labels, predictions = (
        pd.Series(pd.Categorical(list(x), list("zcba"))) for x in ("aabc", "aabb")
    )
    close(EACH_F1(labels, predictions), f1_score(labels, predictions, average=None))


@pytest.mark.slow
def test_a_class_that_goes_missing_is_reported():
    labels = np.repeat([0, 1, 2], [20, 20, 1])
    with pytest.warns(jrs.ResampleWarning) as caught:
        jrs.bootstrap(EACH_F1, labels, np.roll(labels, 3), n_resamples=200, key=0)
    assert any("no row of some class" in str(each.message) for each in caught)


def test_unknown_classes_are_refused():
    labels = np.array([0, 1, 2, 2])
    with pytest.raises(TypeError, match="must know its classes"):
        jax.jit(EACH_F1)(labels, labels)
    pieces = jrs.Batches([(labels, labels)])
    with pytest.raises(TypeError, match="must know its classes"):
        jrs.bootstrap(EACH_F1, pieces, scheme=jrs.schemes.Poisson(), key=0)
