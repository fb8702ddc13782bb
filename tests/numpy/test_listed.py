"""Each listed function gives what NumPy or pandas gives, or leaves the sample to them."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

from jaxresample._numpy import ufuncs
from jaxresample._numpy.frames import Series
from jaxresample._numpy.tracing import call_on_stand_ins
from jaxresample._numpy.values import LISTED

RANDOM = np.random.default_rng(0)
ORDINARY = {
    "x": RANDOM.normal(size=8),
    "y": RANDOM.normal(size=8),
    "t": RANDOM.normal(size=(8, 3)),
    "k": np.array([3, -2, 5, 1, 7, -4, 2, 6]),
    "u": np.array([200, 3, 255, 17, 100, 1, 90, 128], np.uint8),
    "b": np.array([1, 0, 1, 1, 0, 1, 0, 1], bool),
}
ONE_NAN = np.where(np.arange(8) == 2, np.nan, 1)
AWKWARD = [
    {"x": ORDINARY["x"] * ONE_NAN, "t": ORDINARY["t"] * ONE_NAN[:, None]},
    {"x": np.full(8, np.nan)},
    {"x": np.array([np.inf, -np.inf, 0.0, -0.0, 0.5, 1.5, -2.5, 1e300])},
    {"x": np.array([0.1, 0.1, 0.1, 0.3, 0.3, 0.7, 0.7, 0.7]), "b": np.ones(8, bool)},
    {"x": np.zeros(8), "t": np.ones((8, 3)), "k": np.zeros(8, int), "b": np.zeros(8, bool)},
    {"y": np.full(8, 2.0), "k": np.array([0, 9, -9, 2**40, -1, 3, 3, 8]), "b": np.arange(8) == 4},
]

UFUNCS = [
    f"np.{name}({', '.join(pair[: getattr(np, name).nin])})"
    for name in sorted(ufuncs.OF_NUMPY)
    for pair in (["kk", "bb", "uk"] if "bitwise" in name or name == "invert" else ["xy", "ku"])
    if (name, pair) != ("power", "ku")
] + [f"special.{name}(x)" for name in ufuncs.OF_SCIPY]

OF_ARRAYS = """
    k / 2; k // -3; k % -3; 7 // k; x // 0.25; x % -0.75; u + 100; u * u; -u; ~b; b + b; b * 2
    x ** 2; x ** -1; abs(x) ** 0.5; k ** 3; 2.0 ** k; u / 2; k + 0.5; t - t.mean(0); [1, 2, 3] * t
    x.astype(int); k.astype(float); k.astype(np.uint8); x.astype(bool); np.astype(b, int); x.copy()
    np.where(b, x, 0); np.where(k, u, 1); np.where(x, k, 0.5); np.clip(x, -9, y); k.clip(0, 2.5)
    np.round(x); np.around(x * 3, 2); np.isin(k, [3, 8]); np.size(t); np.copy(k); np.dot(x, t)

    np.sum(u); np.sum(b); np.sum(t, 1, keepdims=True); np.prod(x); np.prod(u[:3]); np.mean(b)
    np.mean(u); np.mean(t, axis=(0, 1)); np.max(x); np.amax(u); np.min(t, 0); np.amin(b); np.ptp(x)
    np.var(k); np.std(t, axis=0, ddof=1); np.any(x); np.all(b); np.count_nonzero(t, axis=0)
    np.nansum(x); np.nanprod(x); np.nanmean(t, 0); np.nanmax(x); np.nanmin(x); np.nanvar(x)
    np.nanstd(x, ddof=1); np.nanmedian(x); np.nanquantile(x, 0.3); np.nanpercentile(x, [10, 90])
    np.median(x); np.median(b); np.median(t, axis=1); np.median(t); np.quantile(k, [0, 0.35, 1])
    np.percentile(t, [25, 50], axis=0); np.quantile(x, 0.2, method="linear"); np.percentile(u, 70)
    np.average(x); np.average(y, weights=k); np.average(t, axis=0, weights=b); np.linalg.norm(k)
    np.linalg.norm(t, axis=1); np.cov(x); np.cov(x, k, bias=True); np.cov(t.T, ddof=2)
    np.cov(t, rowvar=False); np.corrcoef(x, k); np.corrcoef(t, x, rowvar=False); np.argmax(x)
    np.argmin(t, axis=0); np.cumsum(u); np.cumsum(b); np.cumprod(t, axis=1); np.diff(u); np.diff(b)
    np.diff(t, 2, axis=0); np.sort(x); np.sort(t, axis=0); np.argsort(x, kind="stable")

    np.ravel(t); t.flatten(); t.reshape(4, -1); np.reshape(x, (2, 4)); np.transpose(t)
    np.roll(x, 3); np.squeeze(t[:, :1]); np.expand_dims(x, 1); np.diag(t); np.diag(x, 1)
    np.zeros_like(u); np.ones_like(b, float); np.stack([x, k], axis=1); np.concatenate([u, [1], k])
    np.column_stack([np.ones(8), t, b]); np.hstack([x, x.sum()]); np.vstack([k, u]); np.outer(k, x)
    np.take(x, k); x[k]; t[np.arange(8), k % 3]; t[::-2, 1]; x[-1]; x[[0, 2]]; x[:, None]; t[..., 0]
    np.linalg.solve(t[:3], x[:3]); np.linalg.inv(t.T @ t); np.linalg.det(t[:3])
    np.linalg.eigvalsh(t[:3]); np.linalg.lstsq(t, x, rcond=None); np.polyfit(y, x, 2)
    np.polyfit(y, t, 1); np.flip(t, 0); np.trace(t); 1 - b

    x[b].sum(); u[b].sum(); x[b].mean(); x[b].std(ddof=1); k[b].max(); x[b].min(); x[b].prod()
    x[b].size; t[b].shape; b[b].all(); (x > 0)[b].any(); np.median(x[b]); np.nanmean(x[b])
    np.quantile(x[b], [0.1, 0.9]); np.log(x[x > 0]).mean(); (x[y > 0] * k[y > 0]).sum()
    (x[b] - y[k > 1]).size; t[b].mean(axis=0); t[b].sum(axis=1).max(); t[b, 1].var(); t[t > 0].sum()
    t[b][:, 2].sum(); x[b][x[b] > 0].sum(); np.corrcoef(k[b], y[b]); np.cov(t[b], rowvar=False)
    np.average(x[b], weights=k[b]); np.polyfit(y[b], x[b], 1); np.where(x[b] > 0, 1, 2).sum()
    (7 // k[b]).sum(); x[x <= np.quantile(x, 0.2)].mean(); (k / 10 >= 0.25).sum()
    np.linalg.lstsq(np.column_stack([y[b], k[b]]), x[b])[0]
"""
OF_SERIES = """
    x.sum(); k.prod(); x.mean(); b.mean(); x.min(); x.max(); x.var(); x.std(); k.std(ddof=0)
    x.median(); x.quantile(0.3); x.count(); b.any(); b.all(); x.abs().sum(); x.cumsum().to_numpy()
    x.isna().sum(); x.dropna().mean(); x.fillna(0.5).std(); x.clip(-9, y).values; x.round(1).sum()
    x.between(0, 1).mean(); k.isin([3, 8]).sum(); k.astype(float).sum(); x.corr(k); x.cov(y)
    x[b].std(); x.loc[b].max(); x[b].sum(); x[b].corr(y[b]); (7 // k).sum(); (x / k).mean(); x @ y
    np.std(x); np.sum(x); np.median(x); np.log(abs(x)).std(); np.where(b, x, 0).std(); (u + u).sum()
    np.clip(x, 0, 1).var(); np.sort(x).std(); np.average(x, weights=k); (b & (x > 0)).sum()
    x.sem()
"""


def lines(text):
    return [each.strip() for each in re.split("[;\n]", text) if each.strip()]


CASES = [(x, False) for x in UFUNCS + lines(OF_ARRAYS)] + [(x, True) for x in lines(OF_SERIES)]


def test_every_listed_function_has_a_case():
    named = {eval(name) for name in re.findall(r"np(?:\.linalg)?\.\w+", OF_ARRAYS)}
    assert LISTED.keys() <= named


@pytest.mark.parametrize(
    ("source", "of_series"),
    [pytest.param(*case, marks=[pytest.mark.slow] * bool(at % 7)) for at, case in enumerate(CASES)],
)
def test_a_listed_function_agrees_or_defers(source, of_series, x64):
    function = eval(f"lambda {', '.join(ORDINARY)}: {source}", {"np": np, "special": special})

    def on_stand_ins(*columns):
        return function(*(Series(x._value) if of_series and x.ndim == 1 else x for x in columns))

    @jax.jit
    def traced(*columns):
        value, ledger = call_on_stand_ins(on_stand_ins, columns)
        return jax.tree.leaves(value), ledger.deferrals

    for changes in ({}, *AWKWARD):
        columns = (ORDINARY | changes).values()
        found, deferrals = traced(*columns)
        if any(deferrals):
            assert changes or "k > 1" in source, "an ordinary sample was deferred"
            continue
        with warnings.catch_warnings(action="ignore"):
            given = (pd.Series(x) if of_series and x.ndim == 1 else x for x in columns)
            expected = jax.tree.leaves(function(*given))
        for own, real in zip(found, map(np.asarray, expected), strict=True):
            assert (own.shape, own.dtype) == (real.shape, real.dtype)
            if not changes or np.isfinite(own).all():  # Any other is recomputed.
                np.testing.assert_allclose(np.float64(own), np.float64(real), 1e-11, 1e-13)
