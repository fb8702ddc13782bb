"""Records a release: ``python -m tests.releases.record COMMIT``.

It runs today's calls on that commit's package. A record is written once, and never rewritten.
"""

import argparse
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

from tests.releases import RECORDS

ROOT = Path(__file__).parents[2]


def export(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "jaxresample"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def record(package, folder):
    sys.path.insert(0, package)
    os.environ["MPLBACKEND"] = "Agg"
    import jaxresample as jrs
    from tests.releases import calls, names, results

    if not Path(jrs.__file__).is_relative_to(package):
        raise SystemExit(f"The package came from {jrs.__file__}, and not from the commit.")
    warnings.simplefilter("ignore", jrs.ResampleWarning)
    made = {name: make() for name, make in (results.MAKERS | results.MORE_MAKERS).items()}
    tables = {
        "names": names.public_names(),
        "calls": {name: calls.numbers_of(call()) for name, call in calls.CALLS.items()},
        "results": {name: results.contents(result) for name, result in made.items()},
    }
    folder.mkdir(parents=True)
    (folder / "results.pickle").write_bytes(pickle.dumps(made))
    for name, table in tables.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    commit = parser.parse_args().commit
    if (RECORDS / commit).exists():
        parser.error(f"{commit} has a record already")
    with tempfile.TemporaryDirectory() as scratch:
        export(commit, scratch)
        record(scratch, RECORDS / commit)
