"""Every property by name, and the one way to run a case."""

import contextlib
import warnings
from functools import partial

import jaxresample as jrs
from tests.properties.designs import DESIGNS
from tests.properties.generators import Case
from tests.properties.pvalues import RATIONALS, pvalue_matches
from tests.properties.replicates import moments_match, percentiles_match, replicates_match
from tests.properties.subjects import SUBJECTS

PROPERTIES = {
    **{
        f"{name}/{way}": partial(replicates_match, subject, design)
        for name, subject in SUBJECTS.items()
        for way, design in DESIGNS.items()
        if design.accepts(subject)
    },
    **{
        f"{name}/moments": partial(moments_match, SUBJECTS[name])
        for name in ("mean", "ratio", "table_std", "mean_gap", "from_means_ratio", "plain_extremes")
    },
    # Long runs sort only their tails.
    **{
        f"{name}/percentiles_of_{count}": partial(percentiles_match, SUBJECTS[name], count)
        for name in ("mean", "median", "table_std")
        for count in (2, 199, 40_000)
    },
    **{
        f"{name}/{'exact' if exact else 'sampled'}_pvalue": partial(pvalue_matches, rational, exact)
        for name, rational in RATIONALS.items()
        for exact in (True, False)
    },
}


@contextlib.contextmanager
def without_doubts():
    """Awkward data rightly raise doubts. But a move to the host would leave the route untested."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", jrs.ResampleWarning)
        warnings.filterwarnings("error", "JAX cannot trace")
        yield


def check(name, seed):
    """Run one case. Whatever goes wrong becomes an AssertionError that names it."""
    holds, case = PROPERTIES[name], Case.of(seed)
    try:
        with without_doubts():
            holds(case)
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
        raise AssertionError(
            f"{name} {seed} ({case.flavour}, {case.dtype.__name__}): {kind}{error}"
        ) from error
