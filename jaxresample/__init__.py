"""The jackknife, the bootstrap, permutation tests and cross-validation, compiled with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxresample import datasets, models, schemes, splits, stats
    from jaxresample._base.errors import ResampleWarning
    from jaxresample._bootstrap.bootstrap import bootstrap
    from jaxresample._bootstrap.ideal import IdealBootstrapResult, ideal_bootstrap
    from jaxresample._bootstrap.result import BootstrapResult
    from jaxresample._core.explain import explain
    from jaxresample._data.pieces import Batches
    from jaxresample._hypothesis.bootstrap_test import bootstrap_test
    from jaxresample._hypothesis.parametric_test import parametric_test
    from jaxresample._hypothesis.permutation_test import permutation_test
    from jaxresample._hypothesis.power import power
    from jaxresample._hypothesis.power_result import PowerResult
    from jaxresample._hypothesis.regression_test import regression_test
    from jaxresample._hypothesis.result import ParametricTestResult, SignificanceResult
    from jaxresample._hypothesis.wild_result import WildTestResult
    from jaxresample._hypothesis.wild_test import wild_test
    from jaxresample._jackknife.abc_interval import abc_interval
    from jaxresample._jackknife.influence import (
        infinitesimal_jackknife,
        influence_curves,
        positive_jackknife,
    )
    from jaxresample._jackknife.influence_result import (
        InfinitesimalResult,
        InfluenceCurves,
        InfluenceResult,
    )
    from jaxresample._jackknife.jackknife import jackknife
    from jaxresample._jackknife.result import JackknifeResult
    from jaxresample._models.model import Model
    from jaxresample._prediction.bootstrap_error import bootstrap_error
    from jaxresample._prediction.cross_validation import cross_validate
    from jaxresample._prediction.model_selection import select_model
    from jaxresample._prediction.result import (
        BootstrapErrorResult,
        CrossValidationResult,
        ModelSelectionResult,
    )
    from jaxresample._results.grouped import GroupedResult
    from jaxresample._results.intervals import Interval
    from jaxresample._statistics.user import from_means, weighted
    from jaxresample._statistics.wrappers import on_host, verbatim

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
    "PowerResult",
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
    "power",
    "regression_test",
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
    "_base.errors": ["ResampleWarning"],
    "_data.pieces": ["Batches"],
    "_models.model": ["Model"],
    "_jackknife.abc_interval": ["abc_interval"],
    "_bootstrap.bootstrap": ["bootstrap"],
    "_prediction.bootstrap_error": ["bootstrap_error"],
    "_hypothesis.bootstrap_test": ["bootstrap_test"],
    "_prediction.cross_validation": ["cross_validate"],
    "_core.explain": ["explain"],
    "_bootstrap.ideal": ["ideal_bootstrap", "IdealBootstrapResult"],
    "_jackknife.influence": ["infinitesimal_jackknife", "influence_curves", "positive_jackknife"],
    "_jackknife.jackknife": ["jackknife"],
    "_prediction.model_selection": ["select_model"],
    "_hypothesis.parametric_test": ["parametric_test"],
    "_hypothesis.permutation_test": ["permutation_test"],
    "_hypothesis.power": ["power"],
    "_hypothesis.power_result": ["PowerResult"],
    "_hypothesis.regression_test": ["regression_test"],
    "_hypothesis.wild_test": ["wild_test"],
    "_bootstrap.result": ["BootstrapResult"],
    "_results.grouped": ["GroupedResult"],
    "_results.intervals": ["Interval"],
    "_jackknife.influence_result": ["InfinitesimalResult", "InfluenceCurves", "InfluenceResult"],
    "_jackknife.result": ["JackknifeResult"],
    "_prediction.result": [
        "BootstrapErrorResult",
        "CrossValidationResult",
        "ModelSelectionResult",
    ],
    "_hypothesis.result": ["ParametricTestResult", "SignificanceResult"],
    "_hypothesis.wild_result": ["WildTestResult"],
    "_statistics.wrappers": ["on_host", "verbatim"],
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
