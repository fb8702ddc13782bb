"""Runs one case, or lists the properties."""

import argparse

from tests.properties.catalogue import PROPERTIES, check

parser = argparse.ArgumentParser(prog="python -m tests.properties", description=__doc__)
parser.add_argument("name", nargs="?")
parser.add_argument("seed", nargs="?", type=int, default=0)
chosen = parser.parse_args()
if chosen.name is None:
    print(*PROPERTIES, sep="\n")
else:
    check(chosen.name, chosen.seed)
    print("passed")
