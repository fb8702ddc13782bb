"""Measures every figure on the performance page. Run it with nothing else running."""

import argparse

from benchmarks import (
    calibrated,
    cold,
    derived,
    devices,
    frames,
    gradients,
    growth,
    influence,
    long_data,
    metrics,
    numpy_code,
    pieces,
    scale,
    speed,
    studies,
    surveys,
    wild,
)
from benchmarks.harness import RESULTS, machine, publish, save

SUITES = {
    "speed": speed,
    "derived": derived,
    "numpy_code": numpy_code,
    "cold": cold,
    "frames": frames,
    "calibrated": calibrated,
    "metrics": metrics,
    "wild": wild,
    "studies": studies,
    "surveys": surveys,
    "gradients": gradients,
    "influence": influence,
    "scale": scale,
    "growth": growth,
    "long_data": long_data,
    "pieces": pieces,
    "devices": devices,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--suite", choices=SUITES, help="run one suite alone")
parser.add_argument("--only", default="", help="run the rows whose names contain this")
parser.add_argument("--write", action="store_true", help="update docs/performance.md")
options = parser.parse_args()
if options.write and options.only:
    parser.error("--write needs whole tables, so leave out --only")

for name in [options.suite] if options.suite else SUITES:
    figures = SUITES[name].measure_all(options.only)
    save(name, {"machine": machine(), "figures": figures})
    publish("performance.md", name, f"{SUITES[name].table(figures)}\n\n{machine()}", options.write)
    if name == "devices":
        devices.chart(figures, RESULTS / "devices.png")
