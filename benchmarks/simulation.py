"""What the coverage and size studies share: one analysis mapped over many data sets."""

import argparse
import functools
import warnings

import jax
import numpy as np

import jaxresample as jrs

_SETS_AT_ONCE = 20


def start(description, sets):
    """Read the command line, and set up a float64 study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--sets", type=int, default=sets, help="data sets in each cell")
    parser.add_argument("--write", action="store_true", help="update the tables in docs/")
    jax.config.update("jax_enable_x64", True)
    # The studies include, on purpose, cases that the library warns against.
    warnings.simplefilter("ignore", jrs.ResampleWarning)
    return parser.parse_args()


def over_data_sets(analyse):
    """Turn ``analyse(key, *data)`` into a function of data sets stacked along axis 0."""

    @jax.jit
    def compiled(*data):
        keys = jax.random.split(jax.random.key(0), len(data[0]))
        return jax.lax.map(lambda each: analyse(*each), (keys, *data), batch_size=_SETS_AT_ONCE)

    return functools.wraps(analyse)(lambda *data: jax.device_get(compiled(*data)))


def percent(hits):
    """A share and its Monte Carlo standard error, in percent."""
    share = np.mean(hits)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}"
