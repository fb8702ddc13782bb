"""Composes a function's source at random, and turns it into the statistic and its NumPy twin."""

import re
import textwrap
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import polars as pl
import scipy.stats

import jaxresample as jrs
from tests.differential import grammar
from tests.differential.containers import SEPARATE

COLUMN = r"\b[xykbt]\b"
ARGUMENT = 0.7


class Function(NamedTuple):
    source: str
    """Defines f."""
    statistic: str
    """What the library is given: an expression, mostly in f."""
    columns: tuple[str, ...]
    dialect: str

    @property
    def args(self):
        return (ARGUMENT,) if ", a):" in self.source else ()

    @property
    def takes_key(self):
        return "keyed(f)" in self.statistic

    def for_library(self):
        return eval(self.statistic, self._names(jnp, jax.scipy.stats))

    def for_loop(self):
        """NumPy stands in for JAX, which would compile each operation at each size."""
        return self._names(np, scipy.stats)["f"]

    def _names(self, xp, ranks):
        names = {"jrs": jrs, "stats": jrs.stats, "np": np, "jnp": xp, "pl": pl, "scipy": scipy}
        names["rankdata"] = (ranks if self.dialect == "jax" else scipy.stats).rankdata
        names["keyed"] = keyed
        names["c"] = np.array([0.5, -1.0, 2.0])
        exec(self.source, names)
        return names


def noise(key):
    return (jax.random.key_data(key)[0] % 997).astype(float) / 997


def keyed(f):
    """Add a number that comes from the statistic's own key to each of its values."""
    return lambda *data, key: jax.tree.map(lambda value: noise(key) + value, f(*data))


def built_in(rng, level, samples, available, random_rows):
    """Return one that suits, or None."""
    fitting = []
    for name, own_level, twin in grammar.BUILT_INS:
        parameters = twin.partition(":")[0].split(", ")
        columns = tuple(dict.fromkeys(each[0] for each in parameters))
        # These draw their order statistics directly, so no loop has the same draws.
        direct = random_rows and re.search("median|quantile", name)
        suits = ("x2" in parameters) == (samples == 2) and set(columns) <= set(available)
        if suits and own_level <= level and not direct:
            fitting.append(Function(f"f = lambda {twin}", name, columns, "built-in"))
    return rng.choice(fitting) if fitting else None


def composed(rng, dialect, level, samples, available, container, paired, wrapper):
    """``available`` holds the columns that it may read, and d if it may use the whole frame."""

    def one_of(texts):
        options = [each.strip() for text in texts for each in re.split("[;\n]", text)]
        readable = [each for each in options if set(_needs(each)) <= set(available)]
        return rng.choice([each for each in readable if each] or [None])

    def grown(letter, depth):
        rules = [
            templates[letter]
            for dialects, own_level, templates in grammar.RULES
            if dialect in dialects and own_level <= level and letter in templates
        ]
        template = one_of([rng.choice(rules)]) if depth > 0 else None
        template = template or one_of([grammar.LEAVES[letter]])
        return re.sub(r"\b[VKMS]\b", lambda at: grown(at[0], depth - rng.choice([1, 2])), template)

    def number():
        if samples == 1:
            return grown("S", rng.choice([1, 2, 3]))
        template = one_of([grammar.OF_PAIRS if paired else grammar.OF_TWO_SAMPLES])
        return re.sub(
            r"([VS])([12])", lambda at: re.sub(COLUMN, rf"\g<0>{at[2]}", grown(at[1], 1)), template
        )

    form = rng.choice(["{}"] * 7 + ['{{"p": {}, "q": {}}}', "({}, {})", "xp.array([{}, {}])"])
    body = f"return {form.format(number(), number())}"
    if samples == 1 and dialect in ("numpy", "pandas") and rng.random() < 0.25:
        body = _with_side_effects(rng, body, form.format(0.0, 0.0), dialect, level, container)
    body = body.replace("xp.", "jnp." if dialect == "jax" else "np.")
    columns = tuple(each for each in available if re.search(rf"\b{each}[12]?\b", body))
    columns = tuple(each for each in columns if each != "d")
    parameters, reads = _signature(rng, columns, samples, container)
    parameters += ["a"] * bool(re.search(r"\ba\b", body))
    source = f"def f({', '.join(parameters)}):\n" + textwrap.indent(reads + body, "    ")
    return Function(source, wrapper, columns, dialect)


def _needs(template):
    return re.findall(r"\b[xykbtd]\b", template.replace("K", "k"))


def _with_side_effects(rng, body, zeros, dialect, level, container):
    """Add what a trace cannot follow: work in place, or an ``except`` that hides its errors."""
    options = [f"x -= x.mean()\n{body}"]
    if dialect == "pandas" or container in ("arrays", "dict", "matrix", "NamedTuple"):
        options.append(f"try:\n    {body}\nexcept Exception:\n    return {zeros}")
    if dialect == "numpy" and level > grammar.SMOOTH:
        options.append("x = x.copy()\nx.sort()\nreturn x[1:-2].mean()")
    return rng.choice(options)


def _signature(rng, columns, samples, container):
    """Return the parameters, and the lines that read the columns from them."""
    suffixes = [""] if samples == 1 else ["1", "2"]
    if container in SEPARATE:
        return [name + suffix for suffix in suffixes for name in columns], ""
    read = 'd{0}["{1}"]'
    if container == "matrix":
        read = "d{0}[:, {2}]"
    elif container == "NamedTuple" or (container == "pandas frame" and rng.random() < 0.5):
        read = "d{0}.{1}"
    lines = [
        f"{name}{suffix} = {read.format(suffix, name, at)}\n"
        for suffix in suffixes
        for at, name in enumerate(columns)
    ]
    return [f"d{suffix}" for suffix in suffixes], "".join(lines)
