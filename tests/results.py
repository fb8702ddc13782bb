"""One result of every type. Run as a module, it writes the stored-format fixture."""

import pickle
from pathlib import Path

import jaxresample as jrs
from jaxresample import models, schemes, stats
from tests.helpers import LAW, MEAN_GAP, MICE, MIXTURE

MAKERS = {
    "bootstrap": lambda: jrs.bootstrap(stats.corr, *LAW, key=0, n_resamples=300),
    "pytree": lambda: jrs.bootstrap(
        lambda x: {"mean": x.mean(), "sd": x.std()}, MIXTURE, key=0, n_resamples=300
    ),
    "moments alone": lambda: jrs.bootstrap(
        stats.lowess([560, 600, 640], 1),
        *LAW,
        key=0,
        keep_replicates=False,
        scheme=schemes.Bayesian(),
    ),
    "blocks": lambda: jrs.bootstrap(
        stats.mean, MIXTURE, key=0, n_resamples=300, scheme=schemes.Blocks(4)
    ),
    "jackknife": lambda: jrs.jackknife(stats.ols, *LAW),
    "infinitesimal": lambda: jrs.infinitesimal_jackknife(stats.corr, *LAW),
    "positive": lambda: jrs.positive_jackknife(stats.corr, *LAW),
    "curves": lambda: jrs.influence_curves(stats.corr, *LAW, masses=[0, 0.1, 0.3]),
    "ideal": lambda: jrs.ideal_bootstrap(stats.mean, MICE[0][:5]),
    "permutation": lambda: jrs.permutation_test(MEAN_GAP, *MICE, key=0, n_resamples=300),
    "parametric": lambda: jrs.parametric_test(*MICE),
    "validation": lambda: jrs.cross_validate(models.linear(), *LAW),
    "bootstrap error": lambda: jrs.bootstrap_error(models.linear(), *LAW, key=0),
    "selection": lambda: jrs.select_model({d: models.polynomial(d) for d in (1, 2)}, *LAW),
}


def fixture_path(version):
    return Path(__file__).parent / f"data/results_format_{version}.pickle"


if __name__ == "__main__":
    from jaxresample._results.storage import FORMAT

    results = {name: make() for name, make in MAKERS.items()}
    with fixture_path(FORMAT).open("xb") as file:  # A released fixture is never rewritten.
        pickle.dump({name: (result, result.to_dict()) for name, result in results.items()}, file)
