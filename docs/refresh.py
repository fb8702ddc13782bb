"""Runs the tutorial and the README, and rewrites the output and the pictures that they show."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
PAGES = [DOCS / "tutorial.md", DOCS.parent / "README.md"]
_EXAMPLE = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?(?P<image>\n!\[.*?\]\((?P<path>.*?)\))?",
    re.DOTALL,
)


def refreshed(page: Path, draw: bool = False) -> str:
    """Return the page with the output that its examples give now."""
    names: dict = {}

    def run(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if draw and example["path"]:
            plt.gcf().set_size_inches(6.4, 3.2)
            plt.savefig(page.parent / example["path"], dpi=110, bbox_inches="tight")
        plt.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if example["output"] else ""
        return example["block"] + output + (example["image"] or "")

    return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(refreshed(each, draw=True), encoding="utf-8")
