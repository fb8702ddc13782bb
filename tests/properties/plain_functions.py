"""Plain functions, each written once for ``xp`` = numpy or jax.numpy. Add a row to cover another.

The options are the fields of `subjects.Subject`. The default is one column.
"""


def _row(function, *roles, **options):
    return function, {"roles": roles or ("column",), **options}


def _lstsq(xp, x, y):
    # NumPy's linear algebra refuses long doubles.
    x, y = (v.astype(float) if v.dtype.itemsize > 8 else v for v in (x, y))
    return xp.linalg.lstsq(xp.column_stack([xp.ones_like(x), x]), y, rcond=2.0**-7)[0]


def _slope(xp, x, y):
    return ((x - x.mean()) * (y - y.mean())).sum() / ((x - x.mean()) ** 2).sum()


def _mann_whitney(xp, a, b):
    return (a[:, None] > b[None]).sum() + (a[:, None] == b[None]).sum() / 2


PLAIN_FUNCTIONS = {
    "mean": _row(lambda xp, x: x.mean()),
    "sum": _row(lambda xp, x: x.sum()),
    "column_means": _row(lambda xp, x: x.mean(axis=0), "table"),
    "std": _row(lambda xp, x: x.std()),
    "mean_over_std": _row(lambda xp, x: x.mean() / x.std()),
    "third_moment": _row(lambda xp, x: ((x - x.mean()) ** 3).mean()),
    "mean_deviation": _row(lambda xp, x: xp.abs(x - x.mean()).mean()),
    "log_mean": _row(lambda xp, x: xp.log(x.mean()), "magnitude", unit=1),
    "mean_log": _row(lambda xp, x: xp.log(x).mean(), "magnitude", unit=1),
    "ratio": _row(lambda xp, x, y: x.mean() / y.mean(), "column", "magnitude"),
    "share": _row(lambda xp, x: (x > 0.25).mean(), compares=True),
    "agreement": _row(lambda xp, x, y: (x == y).mean(), "column", "column", compares=True),
    "extremes": _row(lambda xp, x: xp.stack([x.min(), x.max()]), compares=True),
    "sorted_middle": _row(lambda xp, x: xp.sort(x)[len(x) // 2], compares=True),
    "sorted_half": _row(lambda xp, x: xp.sort(x, axis=0)[len(x) // 2 :].mean(axis=0), "table"),
    "quartile": _row(lambda xp, x: xp.quantile(x, 0.25)),
    "lag_product": _row(lambda xp, x: (x * xp.roll(x, 1)).mean(), needs_order=True),
    "slope": _row(_slope, "column", "column", mixes_rows=True),
    "lstsq": _row(_lstsq, "column", "column", mixes_rows=True, mixes_values=True),
    "mean_gap": _row(lambda xp, a, b: a.mean() - b.mean(), "column", "column", samples=2),
    "mann_whitney": _row(_mann_whitney, "column", "column", samples=2, compares=True),
}
