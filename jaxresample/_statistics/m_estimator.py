"""The parameters that minimise a loss.

Newton's steps are taken wherever they work, and optimistix's L-BFGS goes on where they do not.
Newton's method needs no units, reaches the last digits, and tells a minimum from a plateau. The
derivatives come from the equation that the gradient is zero, and not from the steps.
"""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from jaxresample._base.arrays import Array, PyTree, Sample, matmul, namespace
from jaxresample._data.static import hiding_static, showing_static
from jaxresample._derive.derivation import RowUse
from jaxresample._engine.cache import cached
from jaxresample._engine.settings import with_own_settings
from jaxresample._jaxpr.fingerprint import fingerprint
from jaxresample._jaxpr.graph import Graph, trace
from jaxresample._jaxpr.widening import trace_widened
from jaxresample._statistics.base import Statistic, Weigher
from jaxresample._statistics.derived import Derived
from jaxresample._statistics.user import name_of, require_function

_MOST_FOR_A_MATRIX = 64  # Parameters.
_MOST_ROUNDS, _STEPS_IN_A_ROUND = 100, 200
_PROBES = 4

OfVector: TypeAlias = Callable[[jax.Array], jax.Array]
_State: TypeAlias = tuple[jax.Array, ...]


def m_estimator(loss: Callable[..., jax.Array], start: PyTree) -> Statistic:
    """Return the statistic whose value is the parameters that minimise ``loss``.

    It needs optimistix. Each replicate starts from the estimate, and derivatives are implicit.

    Parameters
    ----------
    loss : callable
        ``loss(parameters, *data, *args)``, in ``jax.numpy``, returns one number or one a row. It
        must curve upwards in every direction at its minimum, as an absolute error does not.
    start : array or pytree of arrays
        Where the search for the estimate begins.

    Returns
    -------
    statistic
        Its value is like ``start``. It is NaN if no minimum is found, as with separated classes
        or collinear columns. Several data arguments are paired, unless you say otherwise.

    References
    ----------
    Stefanski, L. and Boos, D. (2002). The calculus of M-estimation. American Statistician 56.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxresample as jrs
    >>> log_rate = jrs.stats.m_estimator(lambda b, counts: jnp.exp(b) - counts * b, 0.0)
    >>> round(float(log_rate([0, 2, 3, 3])), 4)
    0.6931
    """
    require_function(loss, "loss")
    if importlib.util.find_spec("optimistix") is None:
        raise ImportError(
            'm_estimator needs optimistix: pip install optimistix, or ".[fit]" in the checkout.'
        )
    start = hiding_static(start)
    leaves = jax.tree.leaves(start)
    if not (all(map(_is_real, leaves)) and any(np.size(leaf) for leaf in leaves)):
        raise TypeError("start must be real numbers: an array, or a tuple or dict of arrays.")
    name = name_of(loss)
    return MEstimator("m_estimator" if name == "statistic" else f"{name} fit", loss, start)


@dataclass(frozen=True, eq=False, repr=False)
class MEstimator(Statistic):
    name: str
    loss: Callable[..., jax.Array]
    start: PyTree
    args: tuple[object, ...] = ()
    one_sample: bool = True

    form = "rows"  # Like a plain function, it takes weights if they can be derived for its loss.
    usually_paired = True
    is_users = True

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        return replace(self, args=args, one_sample=paired)

    def starting_from(self, estimate: PyTree) -> Statistic:
        def unless_failed(found: Array, start: Array) -> Array:
            return namespace(found, start).where(found == found, found, start)

        return replace(self, start=jax.tree.map(unless_failed, hiding_static(estimate), self.start))

    def evaluate(self, data: Sample) -> PyTree:
        return self._fit(data, lambda at: self._loss_at(at).evaluate(data))

    def weigher(self, data: Sample) -> Weigher:
        return lambda weights: self._fit(data, lambda at: self._loss_at(at).weigher(data)(weights))

    def weigher_at_full_size(self, data: Sample) -> Weigher:
        return lambda weights: self._fit(
            data, lambda at: self._loss_at(at).weigher_at_full_size(data)(weights)
        )

    def row_use(self, data: Sample) -> RowUse | None:
        return self._loss_at(self._start_for(data)).row_use(data)

    def best_form(self, data: Sample) -> tuple[str, str | None]:
        form, reason = self._loss_at(self._start_for(data)).best_form(data)
        return (form, reason) if form == "rows" else ("weights", "it is fitted step by step")

    def jumps_on_rounding(self, data: Sample) -> bool:
        return True

    def _loss_at(self, parameters: PyTree) -> Derived:
        """Return the loss as a plain statistic of the data."""

        def total(*data: PyTree) -> jax.Array:
            losses = jnp.asarray(self.loss(showing_static(parameters), *data, *self.args))
            if losses.ndim > 1:
                raise ValueError(
                    f"loss must return one number, or one a row, not shape {losses.shape}. Look "
                    "for a column that was broadcast against a row, or sum over the other axes."
                )
            return losses.sum()

        return Derived(self.name, total, one_sample=self.one_sample)

    def _start_for(self, data: Sample) -> PyTree:
        single = all(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(data))
        return jax.tree.map(lambda x: jnp.asarray(x, np.float32 if single else float), self.start)

    def _fit(self, data: Sample, loss: Callable[[PyTree], jax.Array]) -> PyTree:
        start, restore = ravel_pytree(lax.stop_gradient(self._start_for(data)))
        tracer = trace_widened if start.dtype == np.float64 else trace
        graph, constants, _ = tracer(lambda at: loss(restore(at)).astype(at.dtype), start)
        # The solver is slow to trace, so all losses that compute the same share one.
        key = "minimum", fingerprint(graph, with_derivatives=True)
        solver = cached(key, lambda: jax.jit(functools.partial(_minimum, graph)))
        return restore(solver(constants, start))


def _is_real(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(type(leaf)))
    return jnp.issubdtype(dtype, np.floating) or jnp.issubdtype(dtype, np.integer)


@with_own_settings
def _minimum(graph: Graph, constants: list[jax.Array], start: jax.Array) -> jax.Array:
    """Return where the graph is least in its last input, or NaN."""

    def loss(at: jax.Array) -> jax.Array:
        return graph.replay([*constants, at], {})[0]

    def solve(_: OfVector, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = _confirmed(loss, _search(loss, start))
        failed = jnp.isnan(found).any()
        return jnp.where(failed, start, found), failed.astype(start.dtype)

    def invert(hessian: OfVector, vector: jax.Array) -> jax.Array:
        # The cotangent of a failed fit is zero, and must stay so whatever its Hessian.
        return jnp.where((vector == 0).all(), 0, _Curvature.of(hessian, vector).solve(vector))

    def tangent(hessian: OfVector, vector: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(hessian, vector, invert, symmetric=True)

    found, failed = lax.custom_root(jax.grad(loss), start, solve, tangent, has_aux=True)
    return jnp.where(failed > 0, np.nan, found)


class _Curvature(NamedTuple):
    units: jax.Array
    """Changes in the parameters that matter about equally to the loss; 0 where it is straight."""
    solve: OfVector
    """Applies the Hessian's inverse, and gives NaN unless that is positive definite."""

    @classmethod
    def of(cls, hessian: OfVector, like: jax.Array) -> "_Curvature":
        def inverse_root(values: jax.Array) -> jax.Array:
            return jnp.where(values > 0, lax.rsqrt(values), 0)

        if len(like) <= _MOST_FOR_A_MATRIX:
            matrix = jax.vmap(hessian)(jnp.eye(len(like), dtype=like.dtype))
            factor = jnp.linalg.cholesky(matrix), True
            solve = functools.partial(jax.scipy.linalg.cho_solve, factor)
            return cls(inverse_root(abs(matrix.diagonal())), solve)

        def balance(units: jax.Array, signs: jax.Array) -> tuple[jax.Array, None]:
            """Bradley and Murray's (2011) equilibration, which needs only products."""
            sizes = abs(lax.map(hessian, signs * units[None])).mean(axis=0)
            return jnp.sqrt(units) * inverse_root(sizes), None

        signs = _irregular((_PROBES, _PROBES, len(like)), like.dtype)
        units, _ = lax.scan(balance, jnp.ones(len(like), like.dtype), signs)
        scaled = functools.partial(_conjugate_gradients, lambda x: units * hessian(units * x))
        return cls(units, lambda vector: units * scaled(units * vector))


def _irregular(shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Return fixed numbers that no structure in a model is likely to be orthogonal to."""
    return jnp.asarray(np.random.default_rng(0).normal(size=shape), dtype)


def _conjugate_gradients(matrix: OfVector, vector: jax.Array) -> jax.Array:
    """Solve a linear system. Unlike JAX's, give NaN at a saddle or without convergence."""
    size = jnp.where((vector == 0).all(), 1, abs(vector).max())
    vector, goal = vector / size, jnp.finfo(vector.dtype).eps ** 1.5

    def improve(state: _State) -> _State:
        found, residual, direction, miss, steps = state
        image = matrix(direction)
        bend = matmul(direction, image)
        length = jnp.where(bend > 0, miss / bend, np.nan)
        residual -= length * image
        left = matmul(residual, residual)
        return (
            found + length * direction,
            residual,
            residual + left / miss * direction,
            left,
            steps + 1,
        )

    first: _State = jnp.zeros_like(vector), vector, vector, matmul(vector, vector), jnp.int32(0)
    found, _, _, miss, _ = lax.while_loop(
        lambda state: (state[3] > goal) & (state[4] < 10 * len(vector)), improve, first
    )
    return jnp.where(miss <= goal, size * found, np.nan)


class _Quadratic(NamedTuple):
    """The loss near one point."""

    value: jax.Array
    gradient: jax.Array
    curvature: _Curvature
    step: jax.Array
    """To the minimum of the quadratic."""
    fall: jax.Array
    """Twice what that step should gain."""
    rounding: jax.Array
    """The least change in the loss that rounding, of it or of the parameters, cannot explain."""

    @classmethod
    def of(cls, loss: OfVector, at: jax.Array) -> "_Quadratic":
        (value, gradient), change = jax.linearize(jax.value_and_grad(loss), at)
        curvature, epsilon = _Curvature.of(lambda x: change(x)[1], at), jnp.finfo(at.dtype).eps
        step = -curvature.solve(gradient)
        rounding = epsilon * abs(value) + ((16 * epsilon * at / curvature.units) ** 2).sum()
        return cls(value, gradient, curvature, step, -matmul(gradient, step), rounding)


def _search(loss: OfVector, start: jax.Array) -> jax.Array:
    """Descend until a Newton step is lost in rounding, or nothing more is gained."""

    def improve(state: _State) -> _State:
        at, going, rounds = state
        near = _Quadratic.of(loss, at)
        value, slope = jax.jvp(loss, (at + near.step,), (near.step,))
        no_higher = value <= near.value + jnp.finfo(at.dtype).eps ** 0.5 * abs(near.value)
        by_newton = (near.fall <= near.rounding) | (no_higher & (abs(slope) < near.fall / 2))
        moved = _descend(loss, at, near, wanted=going & ~by_newton)
        # Where rounding hides every gain from L-BFGS, the gradient can still lead on.
        gained = ~by_newton & (loss(moved) < near.value)
        going = gained | (near.fall > near.rounding)
        return jnp.where(gained, moved, at + near.step), going, rounds + 1

    first: _State = start, jnp.bool(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_ROUNDS), improve, first)[0]


def _descend(loss: OfVector, at: jax.Array, near: _Quadratic, wanted: jax.Array) -> jax.Array:
    """Run L-BFGS, which has fixed thresholds, on the loss in units of its own rounding."""
    import optimistix

    size, epsilon = jnp.where(near.value == 0, 1, abs(near.value)), jnp.finfo(at.dtype).eps
    units = jnp.where(near.curvature.units > 0, near.curvature.units * jnp.sqrt(size), 1)
    # The first step is the one that would take all of the loss away, were it straight.
    units *= epsilon**0.5 / jnp.linalg.norm(units * near.gradient / size)

    def moved(by: jax.Array) -> jax.Array:
        return at + units * by.astype(at.dtype)

    def scaled(by: jax.Array, _: None) -> jax.Array:
        return (loss(moved(by)) / size / epsilon).astype(by.dtype)

    solver: optimistix.LBFGS = optimistix.LBFGS(rtol=0, atol=0.1)
    # From NaN it stops at once. Under vmap, a branch would run for every replicate.
    zeros = jnp.where(wanted, jnp.zeros(len(at)), np.nan)
    fit: optimistix.Solution = optimistix.minimise(
        scaled, solver, zeros, max_steps=_STEPS_IN_A_ROUND, throw=False
    )
    return moved(fit.value)


def _confirmed(loss: OfVector, at: jax.Array) -> jax.Array:
    """Take a last Newton step, and return NaN unless the loss rises around it as it should.

    With separated classes the loss goes on falling along that step, if only by a trace. With
    collinear columns it is flat in some direction, which the Hessian's inverse brings out.
    """
    near, limits = _Quadratic.of(loss, at), jnp.finfo(at.dtype)
    units, rise = near.curvature.units, jnp.maximum(near.rounding, limits.tiny**0.5)
    push = _irregular(at.shape, at.dtype) / units
    weak = near.curvature.solve(push)
    bend = matmul(push, weak)
    weak *= jnp.sqrt(rise / bend)
    onward = jnp.where(near.fall > 0, near.step * jnp.sqrt(rise / near.fall), weak)
    moves = jnp.stack([weak, -weak, onward, -onward])
    slopes = jax.vmap(lambda move: jax.jvp(loss, (at + move,), (move,))[1])(moves) / rise
    curved = rise > limits.eps**0.8 * ((weak / units) ** 2).sum()
    return jnp.where(curved & ((slopes > 0.25) & (slopes < 4)).all(), at + near.step, np.nan)
