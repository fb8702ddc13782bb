import ast
import pickle
import subprocess
import sys
from pathlib import Path

import jaxresample

PACKAGE = Path(jaxresample.__file__).parent
LAYERS = [
    "_arrays",
    "_errors",
    "_graphs",
    "_engine",
    "_draws",
    "_derive",
    "_inputs",
    "_plans",
    "_statistics",
    "_learning",
    "_schemes",
    "_results",
    "_analysis",
    "_methods",
]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_and_avoid_private_jax():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module in imported_by(path):
            assert not module.startswith("jax._src")
            if layer in LAYERS and module.startswith("jaxresample"):
                assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(layer), path


def test_importing_loads_no_optional_package_and_starts_no_backend():
    # jax.distributed.initialize, like this setting, is refused once a backend has started.
    script = (
        "import sys, jax; from jaxresample import *; jax.config.update('jax_num_cpu_devices', 3); "
        "optional = {'pandas', 'polars', 'matplotlib', 'sklearn', 'equinox', 'narwhals'}; "
        "print(optional & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_pickles_open_in_a_process_that_has_imported_nothing():
    path = Path(__file__).parent / "releases/records/d32ccf0/results.pickle"
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert printed == f"{pickle.loads(path.read_bytes())}\n"
