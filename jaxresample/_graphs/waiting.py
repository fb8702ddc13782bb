"""Keeps LAPACK and the FFT from deadlocking a CPU.

Given a batch, both share it among XLA's threads and then wait for them, even on one of those very
threads. Once every thread waits, none works. A single matrix or series is never shared, so a loop
over the batch cannot wait, whatever else runs in the process.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxresample._arrays import Array, Tree
from jaxresample._graphs import jacobi
from jaxresample._graphs.graph import Graph, Rewrites, bind, nested_graphs
from jaxresample._graphs.nested import with_derivative_of

LAPACK = frozenset(
    {
        *("cholesky", "lu", "triangular_solve", "tridiagonal_solve"),
        *("geqp3", "geqrf", "householder_product", "ormqr", "qr"),
        *("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"),
    }
)


def rewrites(traced: bool, rotates: bool = False) -> Rewrites:
    """A trace may yet be batched, differentiated or sent to a GPU. ``rotates`` allows `jacobi`."""
    one_by_one = _one_by_one_in_a_trace if traced else _one_by_one

    def each_matrix(equation: Any, *operands: Array) -> Tree:
        if equation.primitive.name == "svd" and jacobi.is_asked_for(equation):
            return jacobi.decomposed(one_by_one, rotates, *operands)
        return one_by_one(functools.partial(bind, equation), 2, *operands)

    return {**dict.fromkeys(LAPACK, each_matrix), "fft": functools.partial(_fft, one_by_one)}


def in_a_derivative_rule(graph: Graph) -> bool:
    """Whether a custom derivative may wait. Rules are traced later, out of any rewrite's reach."""
    return any(
        bool(inner.primitive_names() & {*LAPACK, "fft"})
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        else in_a_derivative_rule(inner)
        for equation in graph.equations
        for inner in nested_graphs(equation)
    )


def _one_by_one(function: Callable[..., Tree], rank: int, *operands: Array) -> Tree:
    """Loop over all but the last ``rank`` axes of the largest operand."""
    batch = max((each.shape for each in operands), key=len)[:-rank]
    if math.prod(batch) <= 1:
        return function(*operands)
    items = [lax.collapse(each, 0, len(batch)) for each in operands]
    results = lax.map(lambda item: function(*item), items)
    return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), results)


def _one_by_one_in_a_trace(function: Callable[..., Tree], rank: int, *operands: Array) -> Tree:
    def by_platform(*inputs: Array) -> Tree:
        looped = functools.partial(_one_by_one, function, rank)
        return lax.platform_dependent(*inputs, cpu=looped, default=function)

    kept_apart = jax.custom_batching.custom_vmap(by_platform)

    @kept_apart.def_vmap
    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[Tree, Tree]:
        whole = (x if m else lax.broadcast(x, (size,)) for x, m in zip(inputs, mapped, strict=True))
        results = _one_by_one_in_a_trace(function, rank, *whole)
        return results, jax.tree.map(lambda _: True, results)

    return with_derivative_of(by_platform, kept_apart)(*operands)


def _fft(one_by_one: Callable[..., Tree], equation: Any, values: Array) -> Array:
    """A transform of several axes is a batch along each, so it goes one axis at a time."""
    kind, lengths = equation.params["fft_type"], equation.params["fft_lengths"]
    kinds = type(kind)
    inverse = kind in (kinds.IFFT, kinds.IRFFT)
    steps = [(axis, kinds.IFFT if inverse else kinds.FFT) for axis in range(-len(lengths), -1)]
    # A real transform belongs to the last axis, and is the step next to the real values.
    for axis, step in [*steps, (-1, kind)] if inverse else [(-1, kind), *steps]:
        transform = functools.partial(lax.fft, fft_type=step, fft_lengths=(lengths[axis],))
        values = jnp.swapaxes(one_by_one(transform, 1, jnp.swapaxes(values, axis, -1)), axis, -1)
    return values
