"""Makes a case's call to the library, eagerly or in one of the other modes."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jrs
from tests.differential import containers, tables
from tests.differential.designs import RESAMPLES, spread_out
from tests.gpu_routes import as_on_a_gpu

_ATTRIBUTES = {
    "ideal_bootstrap": ["replicates", "probabilities"],
    "permutation_test": ["replicates", "pvalue"],
    "bootstrap_test": ["replicates", "pvalue"],
    "infinitesimal_jackknife": ["influence"],
    "positive_jackknife": ["influence"],
    "influence_curves": ["values"],
}


def run(case, mode):
    """Return each group's numbers by attribute, with a column for each component."""
    dtype = np.float32 if "float32" in mode else np.float64
    floats = [{name: table[name].astype(dtype) for name in "xy"} for table in case.samples]
    if mode in ("eager", "float32"):
        return _call(case, floats, case.seed)
    if mode == "gpu":
        with as_on_a_gpu():
            return _call(case, floats, case.seed)

    def call(floats, key=case.seed):
        return _call(case, floats, key)

    with jax.enable_x64(dtype is np.float64):
        if mode == "grad":
            return jax.device_get(jax.jit(jax.grad(lambda x: loss(call(x))))(floats))
        if mode == "vmap":
            pair = jax.tree.map(lambda x: np.stack([1 - x[::-1], x]), floats)
            return jax.tree.map(lambda x: np.asarray(x)[1], jax.jit(jax.vmap(call))(pair))
        return jax.device_get(jax.jit(call)(floats, case.seed))


def is_traced_numpy(case):
    """Whether its function is NumPy or pandas code that the library compiles through stand-ins."""
    function = case.function
    if function.dialect not in ("numpy", "pandas") or function.statistic != "f":
        return False
    data = [each for table in case.samples for each in _pack(case, table, function.columns)]
    try:
        found = jrs.explain(
            function.for_library(), *data, paired=len(case.samples) == 1, args=function.args
        )
    except Exception:  # The call itself is judged for that.
        return True
    return found.receives.startswith("stand-ins")


def loss(groups):
    """Return one number that moves with every number of a result."""
    return sum(
        (values * np.cos(np.arange(values.size)).reshape(values.shape)).sum()
        for numbers in groups.values()
        for name, values in numbers.items()
        if name != "pvalue"
    )


def _call(case, floats, key):
    samples = [table | own for table, own in zip(case.samples, floats, strict=True)]
    labels = case.labels(case.samples) | {"key": key}
    names = list(case.function.columns)
    if case.labels_by_name:
        used = case.design.options + " group" * case.by
        names += [name for name in tables.LABELS if name in used]
        labels |= {name: name for name in tables.LABELS}
    data = [each for table in samples for each in _pack(case, table, names)]
    arguments = case.arguments(labels) | case.options
    if case.extended:
        arguments["n_resamples"] -= RESAMPLES // 2
    method = getattr(jrs, case.design.method)
    function = case.function.for_library()
    within = case.design.spread == "within" and case.function.dialect == "jax"
    statistic = (lambda *given: spread_out(function(*given))) if within else function
    result = method(statistic, *data, args=case.function.args, **arguments)
    if case.design.spread and not within:
        result = result.map(spread_out)
    if case.extended:
        result = result.extend(RESAMPLES // 2)
    groups = result if case.by else {None: result}
    return {group: _numbers(case, each) for group, each in groups.items()}


def _pack(case, table, names):
    columns = {name: table[name] for name in names}
    if case.container in containers.FRAMES and case.seed % 2:
        # A column that is never read may hold anything, and drops no rows.
        columns["unread"] = np.where(table["item"] == 1, np.nan, 1.0)
    return containers.pack(columns, case.container, case.index, case.categories)


def _numbers(case, result):
    names = _ATTRIBUTES.get(case.design.method, ["replicates"])
    names = names + ["bias"] * case.design.checks_bias
    if case.options.get("keep_replicates") is False:
        names = ["se", "bias"]
    widths = [np.size(each) for each in jax.tree.leaves(result.estimate)]

    def flat(name):
        leaves = jax.tree.leaves(getattr(result, name))
        if name == "probabilities":
            return leaves[0][:, None]
        xp = jnp if isinstance(leaves[0], jax.Array) else np
        table = xp.hstack([x.reshape(-1, n) for x, n in zip(leaves, widths, strict=True)])
        return table[0] if name in ("estimate", "pvalue", "se", "bias") else table

    return {name: flat(name) for name in ["estimate", *names]}
