"""The bootstrap's confidence intervals, and the table that names them.

To add one, define a `Method` in a file of this folder (`normal.py` is the shortest example), and
give it a line in `METHODS`. Then ``ci``, ``pvalue``, ``to_frame`` and ``by=`` all accept its name.
"""

import importlib

from jaxresample._bootstrap.intervals.base import Method

METHODS = {
    "normal": "normal:NORMAL",
    "normal_bc": "normal:NORMAL_BC",
    "t": "normal:STUDENT",
    "percentile": "percentile:PERCENTILE",
    "basic": "percentile:BASIC",
    "bc": "percentile:BC",
    "bca": "percentile:BCA",
    "studentized": "studentized:STUDENTIZED",
    "calibrated": "calibrated:CALIBRATED",
}
"""For each value of ``method=``, the file in this folder and the `Method` in that file."""


def method_named(name: str) -> Method:
    file, _, variable = METHODS[name].partition(":")
    return getattr(importlib.import_module(f"{__name__}.{file}"), variable)
