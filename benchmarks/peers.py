"""Each peer's call for a piece of work, at every setting worth trying.

A peer maps a setting's name to a function of B that returns the numbers to compare. Imports are
inside the functions, so that a missing peer is reported and does not stop the run.
"""

import numpy as np


def correlation(x, y, axis=-1):
    x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
    return np.vecdot(x, y) / np.sqrt(np.vecdot(x, x) * np.vecdot(y, y))


def spearman(x, y, axis=-1):
    from scipy.stats import rankdata

    return correlation(rankdata(x, axis=axis), rankdata(y, axis=axis))


def scipy_bootstrap(data, statistic, method="percentile", batches=(10, 30, 100, 300, 1000)):
    def run(count, batch):
        import scipy.stats

        return scipy.stats.bootstrap(
            data,
            statistic,
            n_resamples=count,
            batch=batch,
            method=method,
            paired=len(data) > 1,
            rng=0,
        ).confidence_interval

    return {f"batch {batch}": lambda count, batch=batch: run(count, batch) for batch in batches}


def scipy_permutation(a, b):
    def run(count, batch):
        import scipy.stats

        def gap(a, b, axis):
            return a.mean(axis) - b.mean(axis)

        options = {"n_resamples": count, "batch": batch, "alternative": "greater", "rng": 0}
        return [scipy.stats.permutation_test((a, b), gap, **options).pvalue]

    return {f"batch {n}": lambda count, n=n: run(count, n) for n in (10, 30, 100, 300, 1000)}


def foostrap(data, statistic, method="percentile", **options):
    def run(count, parallel):
        from foostrap import foostrap

        return foostrap(
            data,
            statistic=statistic,
            boot_samples=count,
            ci_method=method,
            parallel=parallel,
            random_state=0,
            **options,
        ).ci

    return {"parallel": lambda count: run(count, True), "serial": lambda count: run(count, False)}


def arch(x, statistic, block_length=None):
    def run(count):
        from arch.bootstrap import IIDBootstrap, StationaryBootstrap

        if block_length is None:
            resampler = IIDBootstrap(x, seed=0)
        else:
            resampler = StationaryBootstrap(block_length, x, seed=0)
        return resampler.conf_int(statistic, count, method="percentile")[:, 0]

    return {"": run}


def resample(x, statistic):
    def run(count):
        from resample.bootstrap import confidence_interval

        return confidence_interval(statistic, x, ci_method="percentile", size=count, random_state=0)

    return {"": run}


def resample_jackknife(x, statistic):
    def run(_):
        from resample.jackknife import variance

        return [np.sqrt(variance(statistic, x))]

    return {"": run}


def statax(x, statistic):
    def run(count):
        import jax
        from statax.bootstrap import PercentileBootstrapper

        with jax.enable_x64(True):
            resampler = PercentileBootstrapper(statistic)
            resampler.resample(jax.numpy.asarray(x), n_resamples=count, key=jax.random.key(0))
            return np.array(resampler.ci(0.95))

    return {"": run}


def scikit_learn_leave_one_out(x, y):
    def run(jobs):
        from sklearn.linear_model import LinearRegression
        from sklearn.model_selection import LeaveOneOut, cross_val_score

        options = {"cv": LeaveOneOut(), "scoring": "neg_mean_squared_error", "n_jobs": jobs}
        return [-cross_val_score(LinearRegression(), x, y, **options).mean()]

    return {"1 job": lambda _: run(1), "all cores": lambda _: run(-1)}
