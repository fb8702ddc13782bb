"""Properties of replicates and of their summaries."""

import numpy as np

import jaxresample as jrs
from tests.properties.conditioning import Yardstick, ordinary_size
from tests.properties.designs import DESIGNS, Resample
from tests.properties.generators import left_unchanged


def yardsticks(subject, design, case):
    """The case's data, and a yardstick for the sample followed by one for each resample."""
    data = case.data(subject.roles, design.sizes(case.rows, subject.samples, len(subject.roles)))
    floats = tuple(each.astype(case.dtype) for each in data)
    # Every method but the bootstrap promises float64.
    dtype = case.dtype if design.method is jrs.bootstrap else np.float64
    resamples = design.resamples(floats, subject.samples, case.key)
    ordinary = list(map(ordinary_size, floats))
    everything = [Resample.of(floats, subject.samples), *resamples]
    return data, [Yardstick(subject, each, dtype, ordinary) for each in everything]


def replicates_match(subject, design, case):
    data, measures = yardsticks(subject, design, case)
    with left_unchanged(data):
        result = design.run(subject.statistic, data, subject.samples, case.key)
    values = [result.estimate, *result.replicates]
    assert len(values) == len(measures), f"{len(values) - 1} replicates, {len(measures) - 1} draws"
    verdicts = [measure.rejects(value) for measure, value in zip(measures, values, strict=True)]
    wrong = [at for at, verdict in enumerate(verdicts) if verdict.any()]
    if wrong:
        at = wrong[0]
        component, measure = verdicts[at].argmax(), measures[at]
        exact, allowed = (
            float(np.broadcast_to(each, verdicts[at].shape)[component])
            for each in (measure.exact, measure.tolerance)
        )
        raise AssertionError(
            f"{f'replicate {at - 1}' if at else 'the estimate'}, component {component}, is "
            f"{float(np.ravel(values[at])[component])!r}, not {exact!r} ± {allowed:.2g} "
            f"({len(wrong)} of {len(values)} values are wrong)\n"
            f"data: {data}\nresample: {measure.resample.arguments}"
        )


def moments_match(subject, case):
    """Without replicates, the summaries are those of the reference's replicates."""
    design = DESIGNS["bootstrap"]
    data, (sample, *measures) = yardsticks(subject, design, case)
    with left_unchanged(data):
        # Uneven batches make it merge moments.
        result = design.run(
            subject.statistic, data, subject.samples, case.key, keep_replicates=False, batch_size=7
        )
    exact = np.array([each.exact for each in measures])
    allowed = np.array([each.tolerance for each in measures])
    defined = np.isfinite(exact)
    failed = (~defined).any(axis=1).sum()
    assert result.n_failed == failed, f"{result.n_failed} replicates failed, not {failed}\n{data}"
    for at, (se, bias) in enumerate(zip(np.ravel(result.se), np.ravel(result.bias), strict=True)):
        values, errors = exact[defined[:, at], at], allowed[defined[:, at], at]
        if len(values) < 2:
            assert np.isnan(se), f"se is {se}, from {len(values)} replicates"
            continue
        gaps = values - sample.exact[at]
        slack = 2 * errors.max() + sample.last_digits * np.abs(gaps).max()
        spread = values.std(ddof=1)
        assert abs(se - spread) <= slack, f"se is {se}, not {spread} ± {slack:.2g}\n{data}"
        slack += sample.tolerance[at]
        assert abs(bias - gaps.mean()) <= slack, f"bias is {bias}, not {gaps.mean()}\n{data}"


def percentiles_match(subject, count, case):
    """The statistic must be one that never fails."""
    design = DESIGNS["bootstrap"]
    data = case.data(subject.roles, design.sizes(min(case.rows, 100), 1, len(subject.roles)))
    result = design.run(subject.statistic, data, 1, case.key, count)
    replicates = np.array(result.replicates, float)
    level = np.random.default_rng(case.seed).choice([0.5, 0.9, 0.95, 0.99, 0.9999])
    tails = {
        "two-sided": {"low": (1 - level) / 2, "high": (1 + level) / 2},
        "less": {"high": level},
        "greater": {"low": 1 - level},
    }
    for alternative, ends in tails.items():
        interval = result.ci(level, "percentile", alternative)
        for end, share in ends.items():
            # The level is rounded too, and the next replicate may be far away.
            least, most = np.quantile(replicates, [share - 1e-15, share + 1e-15], axis=0)
            slack = 4 * np.finfo(case.dtype).eps * np.maximum(np.abs(least), np.abs(most))
            actual = getattr(interval, end)
            assert np.all((least - slack <= actual) & (actual <= most + slack)), (
                f"the {end} end of the {alternative} {level} interval is {actual}, not {least}"
            )
    np.testing.assert_array_equal(result.replicates, replicates, "ci() changed the replicates")
