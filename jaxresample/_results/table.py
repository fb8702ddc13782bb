"""Tables of summaries: as text, as HTML, and as a pandas or polars data frame."""

import html
import importlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxresample._base.arrays import Array
from jaxresample._data.pieces import Batches

_MOST_ROWS = 12

_MOST_ITEMS = 64  # A longer list holds values, not columns.


@dataclass(frozen=True)
class Table:
    """A printed result: a row for each label, then notes and warnings."""

    title: str
    labels: Sequence[str]
    columns: Mapping[str, Array]
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()

    def text(self) -> str:
        header, *rows = self._cells()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

        def line(cells: list[str]) -> str:
            return "  ".join(
                cell.ljust(width) if self._is_text(at) else cell.rjust(width)
                for at, (cell, width) in enumerate(zip(cells, widths, strict=True))
            )

        return "\n".join([self.title, line(header), *map(line, rows), *self._footer()])

    def html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{_escaped(c)}</{tag}>" for c in cells) + "</tr>"

        header, *rows = self._cells()
        return (
            f"<table><caption>{_escaped(self.title)}</caption>"
            f"<thead>{line(header, 'th')}</thead>"
            f"<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"
            + "".join(f"<p>{_escaped(note)}</p>" for note in self._footer())
        )

    def _is_text(self, column: int) -> bool:
        return column == 0

    def _footer(self) -> list[str]:
        return [*self.notes, *(f"Warning: {doubt}" for doubt in self.doubts)]

    def _cells(self) -> list[list[str]]:
        shown = min(len(self.labels), _MOST_ROWS)
        values = np.stack([np.reshape(column, -1)[:shown] for column in self.columns.values()], 1)
        rows = [[label, *formatted(row)] for label, row in zip(self.labels, values, strict=False)]
        if shown < len(self.labels):
            rows.append([f"({len(self.labels) - shown} more)", *["..."] * len(self.columns)])
        return [["", *self.columns], *rows]


@dataclass(frozen=True)
class LabelledTable(Table):
    """A table with several columns of text, whose cells are written already, header first."""

    cells: Sequence[list[str]] = ()
    text_columns: Collection[int] = ()

    def _is_text(self, column: int) -> bool:
        return column in self.text_columns

    def _cells(self) -> list[list[str]]:
        return list(self.cells)


def _escaped(text: str) -> str:
    """Escape text for HTML, and stop a notebook from typesetting what lies between dollars."""
    if "$" in text or "\\" in text:
        return f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</span>'
    return html.escape(text)


def formatted(row: np.ndarray) -> list[str]:
    """Format to four significant digits, or as many as tell large neighbours apart."""
    for digits in range(4, 16):
        distinct = {f"{value:.{digits}g}" for value in row if abs(value) >= 1000}
        if len(distinct) == len({f"{value:.15g}" for value in row if abs(value) >= 1000}):
            break
    return [f"{value:.{digits + 2 if abs(value) >= 1000 else 4}g}" for value in row]


def library_of(*inputs: object) -> str:
    """Return "polars" if any input came from it, and otherwise "pandas"."""

    def is_polars(value: object) -> bool:
        if isinstance(value, Batches):
            return value._library == "polars"
        if isinstance(value, Mapping):
            return any(map(is_polars, value.values()))
        if isinstance(value, list | tuple):
            return any(map(is_polars, value[:_MOST_ITEMS]))
        return type(value).__module__.partition(".")[0] == "polars"

    return "polars" if is_polars(inputs) else "pandas"


def frame(library: str, columns: Mapping[str, object]) -> Any:
    """Return a data frame of ``library``, which is imported only now."""
    try:
        module = importlib.import_module(library)
    except ImportError as error:
        raise ImportError(
            f'to_frame() needs {library}: pip install {library}, or ".[frames]" in the checkout. '
            "to_dict() needs nothing."
        ) from error
    # polars refuses a column of mixed kinds unless it may find them a common type.
    return module.DataFrame(columns, **({"strict": False} if library == "polars" else {}))
