import ast
import graphlib
import pickle
import subprocess
import sys
from pathlib import Path

import jaxresample

PACKAGE = Path(jaxresample.__file__).parent
LAYERS = [
    "_base",
    "_jaxpr",
    "_engine",
    "_data",
    "_numpy",
    "_derive",
    "_plans",
    "_statistics",
    "_models",
    "_schemes",
    "_results",
    "_core",
]
FAMILIES = ["_bootstrap", "_jackknife", "_hypothesis", "_prediction"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {module: set(imported_by(path)) for module, path in MODULES.items() if "._" in module}


def test_a_folder_imports_only_from_those_before_it():
    for module, imports in IMPORTS.items():
        folder = module.split(".")[1]
        if folder != "__main__":
            allowed = LAYERS if folder in FAMILIES else LAYERS[: LAYERS.index(folder)]
            used = {name.split(".")[1] for name in imports & MODULES.keys()}
            assert used <= {folder, *allowed}, module


def test_no_modules_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())
    assert set(order) >= IMPORTS.keys()


def test_nothing_private_is_imported_from_jax():
    for module, imports in IMPORTS.items():
        assert not [name for name in imports if name.startswith(("jax._", "jaxlib"))], module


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
