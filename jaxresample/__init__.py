"""The jackknife, the bootstrap, permutation tests and cross-validation, compiled with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxresample import datasets, models, schemes, splits, stats
    from jaxresample._errors import ResampleWarning
    from jaxresample._inputs.batches import Batches
    from jaxresample._learning.model import Model
    from jaxresample._methods.abc_interval import abc_interval
    from jaxresample._methods.bootstrap import bootstrap
    from jaxresample._methods.bootstrap_error import bootstrap_error
    from jaxresample._methods.bootstrap_test import bootstrap_test
    from jaxresample._methods.cross_validation import cross_validate
    from jaxresample._methods.explain import explain
    from jaxresample._methods.ideal import ideal_bootstrap
    from jaxresample._methods.influence import (
        infinitesimal_jackknife,
        influence_curves,
        positive_jackknife,
    )
    from jaxresample._methods.jackknife import jackknife
    from jaxresample._methods.model_selection import select_model
    from jaxresample._methods.parametric_test import parametric_test
    from jaxresample._methods.permutation import permutation_test
    from jaxresample._methods.wild import wild_test
    from jaxresample._results.bootstrap import BootstrapResult
    from jaxresample._results.grouped import GroupedResult
    from jaxresample._results.ideal import IdealBootstrapResult
    from jaxresample._results.influence import InfinitesimalResult, InfluenceCurves, InfluenceResult
    from jaxresample._results.intervals import Interval
    from jaxresample._results.jackknife import JackknifeResult
    from jaxresample._results.prediction import (
        BootstrapErrorResult,
        CrossValidationResult,
        ModelSelectionResult,
    )
    from jaxresample._results.significance import ParametricTestResult, SignificanceResult
    from jaxresample._results.wild import WildTestResult
    from jaxresample._statistics.reading import on_host, verbatim
    from jaxresample._statistics.user import from_means, weighted

__version__ = "0.1.0"

__all__ = [
    "Batches",
    "BootstrapErrorResult",
    "BootstrapResult",
    "CrossValidationResult",
    "GroupedResult",
    "IdealBootstrapResult",
    "InfinitesimalResult",
    "InfluenceCurves",
    "InfluenceResult",
    "Interval",
    "JackknifeResult",
    "Model",
    "ModelSelectionResult",
    "ParametricTestResult",
    "ResampleWarning",
    "SignificanceResult",
    "WildTestResult",
    "abc_interval",
    "bootstrap",
    "bootstrap_error",
    "bootstrap_test",
    "cross_validate",
    "datasets",
    "explain",
    "from_means",
    "ideal_bootstrap",
    "infinitesimal_jackknife",
    "influence_curves",
    "jackknife",
    "models",
    "on_host",
    "parametric_test",
    "permutation_test",
    "positive_jackknife",
    "schemes",
    "select_model",
    "splits",
    "stats",
    "verbatim",
    "weighted",
    "wild_test",
]

# Each is imported on first use, so that a short script loads only the methods that it calls.
_HOMES = {
    "_errors": ["ResampleWarning"],
    "_inputs.batches": ["Batches"],
    "_learning.model": ["Model"],
    "_methods.abc_interval": ["abc_interval"],
    "_methods.bootstrap": ["bootstrap"],
    "_methods.bootstrap_error": ["bootstrap_error"],
    "_methods.bootstrap_test": ["bootstrap_test"],
    "_methods.cross_validation": ["cross_validate"],
    "_methods.explain": ["explain"],
    "_methods.ideal": ["ideal_bootstrap"],
    "_methods.influence": ["infinitesimal_jackknife", "influence_curves", "positive_jackknife"],
    "_methods.jackknife": ["jackknife"],
    "_methods.model_selection": ["select_model"],
    "_methods.parametric_test": ["parametric_test"],
    "_methods.permutation": ["permutation_test"],
    "_methods.wild": ["wild_test"],
    "_results.bootstrap": ["BootstrapResult"],
    "_results.grouped": ["GroupedResult"],
    "_results.ideal": ["IdealBootstrapResult"],
    "_results.influence": ["InfinitesimalResult", "InfluenceCurves", "InfluenceResult"],
    "_results.intervals": ["Interval"],
    "_results.jackknife": ["JackknifeResult"],
    "_results.prediction": [
        "BootstrapErrorResult",
        "CrossValidationResult",
        "ModelSelectionResult",
    ],
    "_results.significance": ["ParametricTestResult", "SignificanceResult"],
    "_results.wild": ["WildTestResult"],
    "_statistics.reading": ["on_host", "verbatim"],
    "_statistics.user": ["from_means", "weighted"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), None)
        module = importlib.import_module(f"{__name__}.{home or name}")
        return globals().setdefault(name, getattr(module, name) if home else module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
