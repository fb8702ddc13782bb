"""Composes NumPy functions that take ``axis``, some of which mix the resamples of a chunk."""

import re

from tests.differential.functions import Function

# V is a float in each row, and S one number.
GROWTH = {
    "V": ["np.tanh(V)", "(V * V)", "(V - V.mean(axis, keepdims=True))", "np.sort(V, axis)"],
    "S": ["(S + S)", "(S / (1 + S ** 2))"],
}
REDUCTIONS = [
    "V.mean(axis)",
    "V.std(axis)",
    "np.median(V, axis)",
    "V.max(axis)",
    "scipy.stats.sem(V, axis=axis)",
    "(V.sum(axis) / x.shape[axis])",
]
MIXING = ["(V - V.max())", "(V - V.min())", "(V / len(x))", "np.clip(V, None, V.mean())"]
FORMS = ["S", "S", "(S, S)", '{"p": S, "q": S}', "np.stack([S, S])", "np.stack([S, S], -1)"]


def function(rng, samples, available):
    columns = ("x", "y") if samples == 1 and "y" in available and rng.random() < 0.4 else ("x",)
    parameters = columns if samples == 1 else ("x1", "x2")

    def rows(names):
        template = rng.choice(rng.choice([["V"], GROWTH["V"], GROWTH["V"], MIXING]))
        return re.sub(r"\bV\b", lambda _: rng.choice(names), template)

    def number(_):
        names = columns if samples == 1 else [rng.choice(parameters)]
        text = re.sub(r"\bV\b", lambda _: rows(names), rng.choice(REDUCTIONS))
        return re.sub(r"\bx\b", names[0], text)

    form = re.sub(r"\bS\b", lambda _: rng.choice(["S", *GROWTH["S"]]), rng.choice(FORMS))
    body = re.sub(r"\bS\b", number, form)
    source = f"def f({', '.join(parameters)}, axis={rng.choice([0, -1])}):\n    return {body}"
    return Function(source, "jrs.on_host(f)", columns, "numpy")
