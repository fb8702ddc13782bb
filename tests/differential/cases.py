"""A case: everything about one call, drawn from a seed."""

import random
from dataclasses import dataclass

import numpy as np

from tests.differential import axes, containers, functions, tables
from tests.differential.containers import FRAMES, SEPARATE
from tests.differential.designs import DESIGNS, RESAMPLES, Design
from tests.differential.grammar import ORDER_FREE

TRACED = ("jit", "jit in float32", "vmap", "grad")
_FOR_ARRAYS = ["arrays", "arrays", "dict", "matrix"]
_CONTAINERS = {
    "pandas": ["pandas Series"] * 2 + ["pandas frame"] * 4 + ["dict of pandas Series"],
    "polars": ["polars Series", "polars frame", "polars frame"],
    "jax": [*_FOR_ARRAYS, *SEPARATE, *FRAMES, "pandas frame"],
    "numpy": [*_FOR_ARRAYS, "lists", "pandas Series", *FRAMES],
    "built-in": ["arrays", *SEPARATE],
}


@dataclass(frozen=True, eq=False)
class Case:
    seed: int
    design: Design
    function: functions.Function
    container: str
    samples: list[tables.Table]
    distributions: dict[str, str]
    index: str
    categories: bool
    labels_by_name: bool
    options: dict
    """Arguments of the call that leave its draws as they are."""
    by: bool
    extended: bool
    mode: str | None
    """How it runs once more, after running eagerly."""

    def labels(self, samples):
        """Return what the names in the design's options stand for."""
        table = samples[0] if self.design.pairs else tables.pooled(samples)
        n = tables.size(samples[0])
        # Masses under which a row of the first sample counts no times, and thrice.
        others = {"key": self.seed, "masses": np.array([0, 3 / (n + 2)])}
        return {name: table[name] for name in tables.LABELS} | others

    def arguments(self, labels):
        """Return the arguments that decide the draws."""
        arguments = self.design.arguments(labels)
        if self.design.method.startswith("bootstrap"):
            arguments |= {"key": labels["key"], "n_resamples": RESAMPLES}
        if self.design.method != "permutation_test":
            arguments["paired"] = len(self.samples) == 1
        return arguments | ({"by": labels["group"]} if self.by else {})

    def __str__(self):
        used = {n: d for n, d in self.distributions.items() if n in self.function.columns}
        options = [self.design.options, "by=group" * self.by]
        options += [f"{name}={value!r}" for name, value in self.options.items()]
        notes = [
            f"{' + '.join(str(tables.size(each)) for each in self.samples)} rows {used}",
            self.container,
            f"{self.index} index" * ("pandas" in self.container),
            "t as categories" * (self.categories and "t" in self.function.columns),
            "labels by name" * self.labels_by_name,
            "extended" * self.extended,
            f"also: {self.mode}" * bool(self.mode),
        ]
        call = ", ".join(filter(None, [self.function.statistic, "*data", *options]))
        notes = "; ".join(filter(None, notes))
        return f"seed {self.seed}: {self.design.method}({call})\n{notes}\n{self.function.source}"


def generate(seed) -> Case:
    rng = random.Random(seed)
    [design] = rng.choices(DESIGNS, [each.share for each in DESIGNS])
    count, n = rng.choice(design.samples), rng.choice(design.sizes)
    needs_jax = design.draws in ("fractions", "infinitesimal", "positive", "influence_curves")
    dialects = ["jax"] * 4 + ["built-in"] + ["numpy", "pandas", "polars"] * 2 * (not needs_jax)
    dialect = rng.choice(dialects)
    mode = _mode(rng, design, dialect)
    function, container = _function(rng, design, dialect, count, mode, seed)

    distributions = {
        "x": rng.choice(list(tables.FLOATS)),
        "y": rng.choice(tables.SPREAD),
        "k": rng.choice(["int64", "int64", "int32", *["uint8", "huge"] * (mode not in TRACED)]),
    }
    if dialect == "built-in":
        distributions["k"] = "int64"
    same_size = design.pairs or design.count or design.draws == "influence_curves"
    sizes = [n, n if same_size else rng.choice([n, n - 2])][:count]
    numbers = np.random.default_rng(seed)
    samples = [tables.random_table(numbers, size, **distributions) for size in sizes]
    if mode and "float32" in mode:  # Both runs then have the same data.
        for table in samples:
            table |= {name: table[name].astype(np.float32).astype(float) for name in "xy"}

    options = _options(rng, design)
    can_lack = "x" in function.columns and n > 8 and mode not in TRACED
    if can_lack and design.draws != "influence_curves" and rng.random() < 0.3:
        policies = (
            ["omit"] * 5 + ["raise"] + ["propagate"] * (design.draws in ("rows", "deletions"))
        )
        options["nan_policy"] = rng.choice(policies)
        if options["nan_policy"] == "propagate" and mode == "gpu":
            mode = None  # On a CPU, JAX 0.10's own min and max drop a NaN from a long array.
        samples[0]["x"][rng.sample(range(n), 2)] = np.nan

    groups = design.method in ("bootstrap", "jackknife") and design.draws != "simulated"
    by = groups and count == 1 and n >= 30 and rng.random() < 0.2
    whole = design.method == "bootstrap" and not by and "keep_replicates" not in options
    return Case(
        seed,
        design,
        function,
        container,
        samples,
        distributions,
        index=rng.choice(list(containers.INDEXES)),
        categories=rng.random() < 0.5,
        labels_by_name=container in FRAMES and count == 1 and rng.random() < 0.5,
        options=options,
        by=by,
        extended=whole and rng.random() < 0.15,
        mode=mode,
    )


def _mode(rng, design, dialect):
    # Random floats are drawn in the precision of the data, so float32 has other draws.
    same_draws = design.draws not in ("simulated", "fractions")
    if dialect not in ("jax", "built-in"):
        return rng.choice([None, None, None, None, "gpu", "float32" if same_draws else None])
    if rng.random() < 0.4:  # Compiling for a second mode more than doubles the cost.
        return None
    modes = ["gpu", "gpu", "jit", "jit", "vmap", *["float32", "jit in float32"] * same_draws]
    # The loop's own error in these would swamp a finite difference.
    return rng.choice(modes + ["grad"] * 2 * (design.draws not in ("fractions", "infinitesimal")))


def _function(rng, design, dialect, count, mode, seed):
    """Return a function, and a container that it can be given."""
    suits_axis = design.level >= ORDER_FREE and design.columns != "yx"
    if dialect == "numpy" and suits_axis and seed % 5 == 2:
        return axes.function(rng, count, design.columns), "arrays"
    container = rng.choice(_FOR_ARRAYS if mode in TRACED else _CONTAINERS[dialect])
    if set(design.columns) <= set("xy"):
        # New values would be drawn for a frame's other columns too.
        container = {"pandas": "pandas Series", "polars": "polars Series"}.get(dialect, "arrays")
    if dialect == "built-in" and container not in SEPARATE:
        container = "arrays"
    if container == "dict" and seed % 2:
        container = "NamedTuple"

    available = design.columns
    if container in SEPARATE and count == 2:
        available = "x"
    elif container == "matrix":
        available = "".join(each for each in available if each in "xy")
    elif mode in TRACED or container in ("JAX arrays", "masked arrays"):
        available = available.replace("t", "")
    if container in FRAMES and count == 1:
        available += "d"

    if dialect == "built-in":
        function = functions.built_in(rng, design.level, count, available, design.is_random)
        if not (design.pairs or design.columns == "yx"):
            return function, container
        dialect = "jax"
    on_host = dialect != "jax" and rng.random() < 0.4
    level = min(design.level, ORDER_FREE) if design.weights and not on_host else design.level
    wrapper = "jrs.on_host(f)" if on_host else "f"
    if dialect == "jax" and not design.weights and rng.random() < 0.1:
        wrapper = "jrs.verbatim(f)"
    if design.is_random and seed % 7 == 3:
        wrapper = "keyed(f)" if wrapper == "f" else wrapper.replace("(f)", "(keyed(f))")
    while True:
        function = functions.composed(
            rng, dialect, level, count, available, container, design.pairs, wrapper
        )
        if design.columns != "yx" or len(function.columns) == 2:
            return function, container


def _options(rng, design):
    options = {}
    if design.method.endswith("_test"):
        options["alternative"] = rng.choice(["two-sided", "greater", "less", "absolute"])
    if design.method == "bootstrap" and "Subsample" not in design.options and rng.random() < 0.12:
        options["keep_replicates"] = False
    if rng.random() < 0.15:
        options["batch_size"] = 5
    return options
