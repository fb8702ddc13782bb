"""Analyses the bundled law school and mouse data."""

import argparse
from collections.abc import Callable
from typing import Any

import jax

import jaxresample as jrs

_RESAMPLES = 100_000


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxresample", description=__doc__)
    parser.add_argument("--version", action="version", version=jrs.__version__)
    parser.parse_args()

    device = jax.local_devices()[0]
    print(f"jaxresample {jrs.__version__}, JAX {jax.__version__}")
    print(f"Device: {device.platform} ({device.device_kind})")

    print("\n== Law schools: the correlation of LSAT and GPA in 15 schools ==")
    _show_errors(jrs.stats.corr, *jrs.datasets.law_school())

    print("\n== Mice: days survived by 7 treated less 9 controls ==")
    gap, mice = jrs.stats.difference(jrs.stats.mean), jrs.datasets.mouse()
    _show_errors(gap, *mice)
    print(f"\n{jrs.permutation_test(gap, *mice, alternative='greater', exact=True)}")


def _show_errors(statistic: Callable[..., Any], *data: Any) -> None:
    print(f"\n{jrs.jackknife(statistic, *data)}")
    print(f"\n{jrs.bootstrap(statistic, *data, n_resamples=_RESAMPLES, key=0)}")


if __name__ == "__main__":
    main()
