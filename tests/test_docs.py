"""The manual's examples and the notebooks run, and the manual covers the public names."""

import pkgutil
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import jaxresample as jrs
from docs import refresh
from jaxresample.__main__ import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# test_recipes.py runs these pages, and checks their numbers.
RECIPES = ["bootstrap.md", "jackknife.md", "prediction-error.md", "schemes.md"]
TESTED_APART = [*(ROOT / "docs" / name for name in RECIPES), *refresh.PAGES]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_examples(page, capsys):
    """Run the page's examples in turn, and return the names that they define."""
    names = {}
    exec(compile("\n".join(examples(page)), page.name, "exec"), names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed
    return names


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page not in TESTED_APART],
    ids=lambda page: page.name,
)
def test_examples_run_without_warnings(page, capsys):
    run_examples(page, capsys)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            if anchor.startswith("jaxresample."):  # The site links this to a docstring.
                assert pkgutil.resolve_name(anchor).__doc__
                continue
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to #{anchor}"


def test_the_reference_names_everything_public():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^   (\w+)$", page, re.MULTILINE)) == set(jrs.__all__)


@pytest.mark.parametrize("page", refresh.PAGES, ids=lambda page: page.name)
def test_the_output_shown_is_what_the_examples_print(page):
    assert refresh.refreshed(page) == page.read_text(encoding="utf-8")


def test_the_command_line_analyses_both_data_sets(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["jaxresample"])
    main()
    printed = capsys.readouterr().out
    for expected in (
        "Device: ",
        "0.7764",
        "0.1425",
        "-0.006474",
        "bca interval",
        "30.63",
        "0.1406",
    ):
        assert expected in printed


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
