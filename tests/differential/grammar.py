"""The templates from which functions are composed.

V stands for a float in each row, K for a small integer, M for a mask, and S for one number. The
columns are those of `tables`, d is their frame, c a captured array, and a comes through ``args``.
Thresholds end in 0137, away from any tie that rounding would decide. For the same reason only
integers are ranked, and only columns are divided by their spread.
"""

SMOOTH, ORDER_FREE, ORDERED = range(3)
"""Each level allows those before it. A smooth function is also the same on rows repeated alike."""

ARRAYS = ("jax", "numpy")
ALL = (*ARRAYS, "pandas", "polars")

LEAVES = {"V": "x; x; x; y", "K": "(k % 5)", "M": "(x > 0.0137); b", "S": "V.mean()"}

# Dialects, level, and what each letter may become.
RULES = [
    (ALL, SMOOTH, {
        "V": "(V + V); (V * V); (V - S); (V * a); (V ** 2); (V / (1 + V ** 2)); (V * K); (V * M)",
        "K": "(k % 7); (k // 3 % 4); (k & 3); (k * k % 7); (~k % 5); (k % 2)",
        "M": """(M & M); (M | M); (~M); (K > 1); (y < 0.5137); (t == "mid"); (t != "low")""",
        "S": """
            V.mean(); V.var(ddof=0); V.std(ddof=0); M.mean(); K.mean(); (S + S); (S * S)
            (S / (1 + S ** 2)); (x.mean() / x.std(ddof=0)); ((V - V.mean()) ** 3).mean()
        """,
    }),
    (ALL, ORDER_FREE, {
        "V": "abs(V - S); (V / len(x)); (V - V.min())",
        "M": "(V > S + 0.0137); (K == K.max())",
        "S": """
            V.sum(); V.std(); V.var(ddof=1); V.max(); V.min(); M.sum(); (S * len(x) ** 0.5)
            (S / (len(x) + 1)); (S * (len(x) // 3)); (S if len(x) % 2 else S); (b + M).mean()
            (S if len(x) > 11 else S); (1.0 * (x > 1.5137).any())
        """,
    }),
    (ARRAYS, SMOOTH, {
        "V": """
            xp.tanh(V); xp.where(M, V, V); xp.log1p(V ** 2); xp.take(c, k % 3)
            (xp.column_stack([V, V, V]) @ c)
        """,
        "S": """
            xp.mean(V); xp.var(V); xp.corrcoef(x, y)[0, 1]; xp.polyfit(y, V, 1)[0]
            xp.linalg.lstsq(xp.column_stack([xp.ones_like(y), y]), V)[0][1]
            xp.average(V, weights=1 + V ** 2); xp.cov(V, V, bias=True)[0, 1]
        """,
    }),
    (ARRAYS, ORDER_FREE, {
        "V": "rankdata(K); xp.clip(V, -0.5, 1.5); xp.cos(V[:, None] - x[None]).mean(axis=1)",
        "S": """
            xp.median(V); xp.quantile(V, 0.3); xp.sort(V)[1:-1].mean(); xp.sort(V)[len(x) // 2]
            xp.sum(V, where=M); xp.ptp(V); (V @ V); xp.cumsum(xp.sort(V)).mean(); xp.nanmean(V)
            xp.prod(1 + xp.tanh(V) / 9); xp.bitwise_or.reduce(K); xp.count_nonzero(M)
            xp.percentile(K, 75); xp.concatenate([V, V]).var()
        """,
    }),
    (ARRAYS, ORDERED, {
        "V": "xp.cumsum(V); xp.roll(V, 1); xp.flip(V); (V * xp.arange(len(x)) / len(x))",
        "S": "V[0]; V[-1]; xp.diff(V).var(); V[::2].mean(); (V[1:] * V[:-1]).mean(); xp.argmax(K)",
    }),
    (("numpy", "pandas"), ORDER_FREE, {
        "S": "V[M].sum(); len(np.unique(K)); (S if S > 0.0137 else S); float(S)",
    }),
    (("numpy", "pandas"), ORDER_FREE, {
        "V": "np.log1p(V ** 2); np.abs(V - np.median(V)); np.minimum(V, K); np.exp(-V ** 2)",
        "M": "(x <= np.quantile(x, 0.3)); (x > np.median(x)); (K / 10 >= 0.3); (K > np.mean(K))",
        "S": """
            V[M].mean(); V[M].std(); V[M].var(ddof=1); K[M].sum(); V[M].size; np.median(V[M])
            np.log(x[x > 0]).sum(); (V[b] * V[b]).sum(); np.sum(V[M] ** 2); np.std(V); V[b].max()
            np.percentile(V, 80); np.count_nonzero(M); np.sum(7 // (K + 1)); np.nanmean(V[M])
        """,
    }),
    (("pandas",), ORDER_FREE, {
        "S": """
            V[M].median(); V[M].sem(); V[M].quantile(0.3); V[M].count(); V.cov(V); V.loc[M].min()
            d[M]["x"].mean(); d.loc[M, "y"].std(); d[t == "mid"]["k"].count()
            V.dropna().std(); V.between(-0.5137, 1.5137).mean(); V.values.var()
        """,
    }),
    (("pandas", "polars"), ORDER_FREE, {
        "V": "V.abs(); V.clip(-0.5, 1.5); K.rank()",
        "S": "V.median(); V.quantile(0.3); x.skew(); V.var(); V.to_numpy().std(); V.count()",
    }),
    (("pandas", "polars"), ORDERED, {
        "S": "V.diff().abs().mean(); V.head(3).sum(); (V * V.shift(1)).mean()",
    }),
    (("pandas",), ORDER_FREE, {
        "V": """V.where(M, 0.5); V.groupby(K).transform("mean"); V.fillna(0.5)""",
        "M": """t.isin(["low", "high"]); (k.astype(str) == "3"); (t >= "mid"); (t.str.len() > 3)""",
        "S": """
            x.corr(y); V.sem(); K.nunique(); V.groupby(t, observed=True).mean().max()
            V.groupby(level=0).mean().max(); V.nlargest(2).sum(); d[["x", "y"]].mean().sum()
            d[["x", "y"]].sum(axis=1).var(); d.loc[d["b"], "x"].sum(); len(d.query("k % 2 == 0"))
        """,
    }),
    (("pandas",), ORDERED, {
        "V": "V.cumsum(); V.rolling(3, min_periods=1).mean()",
        "S": "V.iloc[0]; V.ewm(alpha=0.3).mean().iloc[-1]",
    }),
    (("polars",), ORDER_FREE, {
        "V": "V.tanh(); V.fill_null(0.5)",
        "M": """t.is_in(["low", "high"]); (k.cast(pl.String) == "3")""",
        "S": """
            V.filter(M).sum(); K.n_unique(); V.sort()[1]; d.select(pl.corr("x", "y")).item()
            d.group_by("t").agg(pl.col("x").mean())["x"].max(); d.filter(pl.col("b"))["x"].sum()
        """,
    }),
    (("polars",), ORDERED, {"V": "V.cum_sum(); V.reverse()", "S": "V[0]"}),
]  # fmt: skip

# The digit says which sample a letter is drawn from.
OF_TWO_SAMPLES = "(S1 - S2); (S1 * S2); (S1 / (1 + S2 ** 2)); ((V1 - S2) ** 2).mean()"
OF_PAIRS = "(S1 - S2); (V1 * V2).mean(); (V1 - V2).std(ddof=1); abs(V1 - V2).max()"

# A ready-made statistic, its level, and a NumPy twin whose parameters name its columns.
BUILT_INS = [
    ("stats.mean", SMOOTH, "x: x.mean()"),
    ("stats.mean", SMOOTH, "b: b.mean()"),
    ("stats.var", SMOOTH, "x: x.var()"),
    ("stats.std", SMOOTH, "x: x.std()"),
    ("np.std", SMOOTH, "x: x.std()"),
    ("stats.unbiased_var", ORDER_FREE, "x: x.var(ddof=1)"),
    ("stats.skew", SMOOTH, "x: ((x - x.mean()) ** 3).mean() / x.var() ** 1.5"),
    ("stats.kurtosis", SMOOTH, "x: ((x - x.mean()) ** 4).mean() / x.var() ** 2 - 3"),
    ("stats.median", ORDER_FREE, "x: np.median(x)"),
    ("stats.quantile(0.3)", ORDER_FREE, "x: np.quantile(x, 0.3)"),
    ("stats.trimmed_mean(0.2)", ORDER_FREE, "x: scipy.stats.trim_mean(x, 0.2)"),
    ("stats.corr", SMOOTH, "x, y: np.corrcoef(x, y)[0, 1]"),
    ("stats.ratio", SMOOTH, "x, y: x.sum() / y.sum()"),
    ("stats.ols", SMOOTH, "y, x: np.polyfit(y, x, 1)[::-1]"),
    ("stats.spearman", ORDER_FREE, "k, b: scipy.stats.spearmanr(k, b)[0]"),
    ("stats.auc", ORDER_FREE, "b, k: (np.sign(1.0 * k[b, None] - k[~b]).mean() + 1) / 2"),
    ("stats.difference(stats.mean)", SMOOTH, "x1, x2: x1.mean() - x2.mean()"),
    ("stats.difference(stats.median)", ORDER_FREE, "x1, x2: np.median(x1) - np.median(x2)"),
    ("stats.lift(stats.mean)", SMOOTH, "x1, x2: x1.mean() / x2.mean() - 1"),
    (
        "stats.welch_t",
        ORDER_FREE,
        "x1, x2: (x1.mean() - x2.mean()) / np.hypot(scipy.stats.sem(x1), scipy.stats.sem(x2))",
    ),
    ("jrs.weighted(lambda x, weights: weights @ x / weights.sum())", SMOOTH, "x: x.mean()"),
    (
        "stats.m_estimator(lambda b, x: jnp.exp(b) - (2 + jnp.cos(x)) * b, 0.0)",
        SMOOTH,
        "x: np.log(2 + np.cos(x).mean())",
    ),
    ("jrs.from_means(jnp.cos, jnp.exp)", SMOOTH, "x: np.exp(np.cos(x).mean())"),
]
