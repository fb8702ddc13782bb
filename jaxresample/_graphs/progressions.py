"""Spells out arrays such as ``np.ones(len(x))`` and ``np.arange(n)``, which JAX sees as data."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._arrays import Array, Tree
from jaxresample._graphs.graph import Graph, bind, results_of, trace
from jaxresample._graphs.origins import Origin


def with_progressions_inline(
    graph: Graph, constants: list[Array], shapes: Tree, sizes: Collection[int]
) -> tuple[Graph, list[Array], Tree]:
    """Replace each captured NumPy array of such a length that is uniform, or in even steps."""
    lined_up = [not isinstance(x, jax.Array) and set(sizes) & set(np.shape(x)) for x in constants]
    # Even steps can only matter as the places of sorted rows. Elsewhere they are a grid.
    sorts = any(lined_up) and "sort" in graph.primitive_names()
    makers = [
        _maker(np.asarray(x), sorts) if fits else None
        for fits, x in zip(lined_up, constants, strict=True)
    ]
    if not any(makers):
        return graph, constants, shapes

    def rebuilt(*inputs: Array) -> Tree:
        made = [make() if make else each for make, each in zip(makers, constants, strict=True)]
        return jax.tree.unflatten(
            jax.tree.structure(shapes), graph.interpret([*made, *inputs], _again)
        )

    return trace(rebuilt, *(each.aval for each in graph.inputs[len(constants) :]))


def _again(equation: Any, operands: list[Array]) -> list[Array]:
    with Origin.kept(equation):
        return results_of(equation, bind(equation, *operands))


def _maker(values: np.ndarray, in_steps: bool) -> Callable[[], Array] | None:
    if values.size < 2 or values.dtype.kind not in "if" or not np.isfinite(values).all():
        return None
    first = values.flat[0]
    if (values == first).all():
        return lambda: jnp.full(values.shape, first, values.dtype)
    if values.ndim > 1 or not in_steps:
        return None
    step = ((values[-1] - first) / (len(values) - 1)).astype(values.dtype)
    slack = 4 * np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0
    if np.abs(first + step * np.arange(len(values)) - values).max() > slack:
        return None
    return lambda: lax.add(lax.mul(lax.iota(values.dtype, len(values)), step), first)
