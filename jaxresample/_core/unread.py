"""Finds the incomplete columns of a frame that code on the host does not read."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, take
from jaxresample._data.data import RawData
from jaxresample._data.frames import without_columns
from jaxresample._data.own_frames import incomplete_columns, read_own_frames

_LEAST_SHARE_OF_ROWS = 0.25


def unread_columns(source: RawData, code: Callable[[Sample], PyTree]) -> list[str]:
    """Those whose absence does not change the value.

    The code gets them all the same, so a wrong guess only spares them from ``nan_policy``.
    """
    tables = incomplete_columns(source)
    names = list(dict.fromkeys(name for table in tables for name in table))
    if not names or source.makes_new_values:
        return []

    def value(rows: Sequence[np.ndarray | None], *absent: str) -> bytes | None:
        values = [without_columns(each, absent) for each in source.values]
        if any(
            x is y and table.keys() & {*absent}
            for x, y, table in zip(values, source.values, tables, strict=True)
        ):
            return None  # No column would be left, so some must be read.
        with contextlib.suppress(Exception):
            arguments = read_own_frames(
                replace(source, values=values, nan_policy="propagate")
            ).arguments
            kept = [x if at is None else take(x, at) for x, at in zip(arguments, rows, strict=True)]
            flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(code(tuple(kept)))])
            return flat.tobytes() if np.isfinite(flat).all() else None
        return None

    rows: list[np.ndarray | None] = list(source.trial_rows or [None] * len(tables))
    if (whole := value(rows)) is None:
        masks = [list(table.values()) for table in tables]
        shared = [[mask for each in masks for mask in each]] * len(tables)
        rows = list(map(_complete_rows, shared if source.paired else masks))
        for at, tried in enumerate(source.trial_rows or ()):
            rows[at] = tried if (complete := rows[at]) is None else np.intersect1d(complete, tried)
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
