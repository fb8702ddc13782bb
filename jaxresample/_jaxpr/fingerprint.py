"""A cache key that is equal for two graphs only if they compute the same thing."""

import hashlib
import weakref
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend import core

from jaxresample._jaxpr.graph import AnyJaxpr, Atom, Graph, mesh_of
from jaxresample._jaxpr.versions import CUSTOM_DERIVATIVES


class Fingerprint:
    """Nested tuples, hashed once."""

    def __init__(self, parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


class _Identity:
    """Stands for an unhashable value, and keeps it alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value


class _Borrowed:
    """Stands for a NumPy array that a graph shares with its owner, who may yet change it.

    From then on it equals no other, so that no other function gets the cached graph.
    """

    def __init__(self, array: np.ndarray) -> None:
        self._array, self._contents = array, _contents(array)

    def __hash__(self) -> int:
        return hash(self._contents)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Borrowed) and (
            self._contents == other._contents == _contents(self._array) == _contents(other._array)
        )


# JAX reuses the jaxprs of jitted functions, which are most of any graph, and a call asks for its
# own graph's key more than once.
_known: dict[bool, weakref.WeakKeyDictionary[AnyJaxpr | Graph, Fingerprint]] = {
    with_derivatives: weakref.WeakKeyDictionary() for with_derivatives in (False, True)
}


def fingerprint(graph: Graph, with_derivatives: bool) -> Fingerprint:
    """Describe everything in ``graph`` but the values of its inputs.

    Custom derivative rules are opaque functions, compared by identity. They are left out for a
    graph that will never be differentiated, or each trace of them would compile afresh.
    """
    known = _known[with_derivatives]
    if graph not in known:
        known[graph] = _of_graph(graph, with_derivatives)
    return known[graph]


def _of_graph(graph: Graph, with_derivatives: bool) -> Fingerprint:
    numbers = {variable: number for number, variable in enumerate(graph.inputs)}

    def operand(atom: Atom) -> Hashable:
        if isinstance(atom, core.Literal):
            return _type(atom), _constant(atom.val)
        return numbers[atom]

    # The equations name a mesh in their parameters, so they cannot be replayed on another.
    parts: list[Hashable] = [tuple(map(_type, graph.inputs)), tuple(map(mesh_of, graph.inputs))]
    for equation in graph.equations:
        parameters = equation.params
        if equation.primitive.name in CUSTOM_DERIVATIVES and not with_derivatives:
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        parts += [
            equation.primitive,
            tuple(map(operand, equation.invars)),
            _parameter(sorted(parameters.items()), with_derivatives),
            getattr(equation.ctx, "threefry_partitionable", None),
        ]
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return Fingerprint((*parts, tuple(map(operand, graph.outputs))))


def describe(value: object) -> Hashable:
    """Return a key that is equal for equal parameters or constants."""
    return _parameter(value, with_derivatives=False)


def _type(atom: Atom) -> Hashable:
    return tuple(getattr(atom.aval, name, None) for name in ("shape", "dtype", "weak_type"))


def _constant(value: object) -> Hashable:
    if isinstance(value, jax.core.Tracer):  # A spent one, in the jaxpr of a lineax operator.
        return _Identity(value)
    return _Borrowed(value) if isinstance(value, np.ndarray) else _contents(value)


def _contents(value: object) -> Hashable:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    raw = array.tobytes()
    return array.shape, array.dtype, raw if len(raw) <= 64 else hashlib.blake2b(raw).digest()


def _parameter(value: object, with_derivatives: bool) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, with_derivatives) for item in value)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        known = _known[with_derivatives]
        if value not in known:
            constants = tuple(map(_constant, getattr(value, "consts", ())))
            known[value] = Fingerprint((fingerprint(Graph.of(value), with_derivatives), constants))
        return known[value]
    if isinstance(value, float | jax.Array) or hasattr(type(value), "__array__"):
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
