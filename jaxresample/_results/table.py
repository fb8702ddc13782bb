"""A short table, as text or HTML."""

import html
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxresample._arrays import Array

_MOST_ROWS = 12


@dataclass(frozen=True)
class Table:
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
    """One with several columns of text, whose cells are written already, header first."""

    cells: Sequence[list[str]] = ()
    text_columns: Collection[int] = ()

    def _is_text(self, column: int) -> bool:
        return column in self.text_columns

    def _cells(self) -> list[list[str]]:
        return list(self.cells)


def _escaped(text: str) -> str:
    """A notebook would typeset what lies between dollars, unless these classes forbid it."""
    if "$" in text or "\\" in text:
        return f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</span>'
    return html.escape(text)


def formatted(row: np.ndarray) -> list[str]:
    """Four significant digits, or as many as it takes to tell large neighbours apart."""
    for digits in range(4, 16):
        distinct = {f"{value:.{digits}g}" for value in row if abs(value) >= 1000}
        if len(distinct) == len({f"{value:.15g}" for value in row if abs(value) >= 1000}):
            break
    return [f"{value:.{digits + 2 if abs(value) >= 1000 else 4}g}" for value in row]
