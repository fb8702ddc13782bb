"""Finds the incomplete columns of a frame that code on the host does not read."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxresample._arrays import Sample, Tree, take
from jaxresample._inputs.label_columns import without_columns
from jaxresample._inputs.source import Source

_LEAST_SHARE_OF_ROWS = 0.25


def unread_columns(source: Source, code: Callable[[Sample], Tree]) -> list[str]:
    """Those whose absence does not change the value.

    The code gets them all the same, so a wrong guess only spares them from ``nan_policy``.
    """
    tables = source.incomplete()
    names = list(dict.fromkeys(name for table in tables for name in table))
    if not names or source.alters:
        return []

    def value(rows: Sequence[np.ndarray | None], *absent: str) -> bytes | None:
        values = [without_columns(each, absent) for each in source.values]
        with contextlib.suppress(Exception):
            arguments = replace(source, values=values, nan_policy="propagate").native().arguments
            kept = [x if at is None else take(x, at) for x, at in zip(arguments, rows, strict=True)]
            flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(code(tuple(kept)))])
            return flat.tobytes() if np.isfinite(flat).all() else None
        return None

    rows: list[np.ndarray | None] = [None] * len(tables)
    if (whole := value(rows)) is None:
        masks = [list(table.values()) for table in tables]
        shared = [[mask for each in masks for mask in each]] * len(tables)
        rows = list(map(_complete_rows, shared if source.paired else masks))
        if (whole := value(rows)) is None:
            return []
    if value(rows, *names) == whole:
        return names
    unread = [name for name in names if value(rows, name) == whole]
    return unread if len(unread) < 2 or value(rows, *unread) == whole else []


def _complete_rows(masks: Sequence[np.ndarray]) -> np.ndarray | None:
    """Nearly empty columns are let be, or no row would be left."""
    if not masks:
        return None
    complete = np.ones(len(masks[0]), bool)
    for lacking in sorted(masks, key=np.sum):
        if len(lacking) == len(complete) and (complete & ~lacking).mean() >= _LEAST_SHARE_OF_ROWS:
            complete &= ~lacking
    return np.flatnonzero(complete)
