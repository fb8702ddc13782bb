"""The stand-in for a NumPy array, which looks up whatever is asked of it among the rules."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree
from jaxresample._data.text import Text
from jaxresample._numpy.functions import indexed
from jaxresample._numpy.reductions import size
from jaxresample._numpy.ufuncs import apply_ufunc
from jaxresample._numpy.values import LEDGER, LISTED, Value, refuse, whole

_MOST_STEPS = 1000  # A loop over the rows would take longer to compile than to run.
_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_WITHOUT_REFLECTION = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
}
_METHODS = """
    all any argmax argmin argsort astype clip copy cumprod cumsum dot max mean min prod ravel round
    squeeze std sum take trace transpose var
"""
_IN_PLACE = "it changes the data in place", "make a new array, as with x = x - 1 or np.where"
_REFUSED = {
    "array": (
        "it makes a NumPy array of the data",
        "drop np.asarray, and write np.stack([a, b]) for np.array([a, b])",
    ),
    "float int complex index round trunc": (
        "it makes a Python number of the data",
        "drop float() or int(), and use NumPy's functions in place of math's",
    ),
    "bool": ("it branches on the data", "use np.where, np.maximum, & and |"),
    "setitem delitem setattr": _IN_PLACE,
    "str format": ("it makes text of the data",),
    "getitem iter len contains hash divmod rdivmod lshift rshift jax_array": (
        "it uses the data in a way that is not traced",
    ),
}


def step(rule: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Apply a rule. Any error keeps the function on the host, even if the function catches it."""
    ledger = LEDGER.get()
    ledger.steps += 1
    if ledger.steps > _MOST_STEPS:
        refuse(f"it takes over {_MOST_STEPS:,} steps", "replace its loop by steps on whole arrays")
    try:
        return rule(*opened(operands), **{name: opened(x) for name, x in options.items()})
    except Exception as error:
        ledger.errors.append(error)
        raise


def opened(operand: Any) -> Any:
    """Replace stand-ins by their values, also inside lists and tuples."""
    if type(operand) in (list, tuple):
        return type(operand)(map(opened, operand))
    return operand._value if isinstance(operand, Array) else operand


class StandIn:
    """Refuses everything. Its subclasses answer what is listed for them."""

    __array_priority__ = 1000

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not self._has(name):
            raise AttributeError(name)
        if name in ("sort", "fill", "partition", "put"):
            refuse(*_IN_PLACE)
        refuse(f".{name} is not traced")

    def _has(self, name: str) -> bool:
        """Whether the real object has this attribute."""
        return hasattr(np.ndarray, name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        refuse(f"it applies {ufunc.__name__} to text, dates or a whole frame")

    def __array_function__(self, function: Callable, types: Any, inputs: Any, options: Any) -> Any:
        refuse(f"it applies np.{function.__name__} to text, dates or a whole frame")


def _refusing(*words: str) -> Callable[..., NoReturn]:
    return lambda *_, **__: refuse(*words)


def _operator(ufunc: np.ufunc, order: int = 1) -> Callable[..., Any]:
    return lambda *operands: operands[0].__array_ufunc__(ufunc, "__call__", *operands[::order])


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    """A number is replaced, not changed, so ``total += x.sum()`` is safe."""
    return lambda own, other: refuse(*_IN_PLACE) if own.ndim else _operator(ufunc)(own, other)


for _names, _words in _REFUSED.items():
    for _name in _names.split():
        setattr(StandIn, f"__{_name}__", _refusing(*_words))
for _name, _ufunc in (_OPERATORS | _WITHOUT_REFLECTION).items():
    setattr(StandIn, f"__{_name}__", _operator(_ufunc))
for _name, _ufunc in _OPERATORS.items():
    setattr(StandIn, f"__r{_name}__", _operator(_ufunc, -1))
    setattr(StandIn, f"__i{_name}__", _in_place(_ufunc))


class Array(StandIn):
    """Stands for an array or a number. To JAX's functions it is the bare tracer."""

    _value: Value

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __init__(self, value: Value) -> None:
        vars(self)["_value"] = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            refuse(*_IN_PLACE)
        if method != "__call__" or options:
            refuse(f"np.{ufunc.__name__} is traced only as a plain call, without keywords")
        return _leader(inputs)._of_ufunc(ufunc, step(apply_ufunc, ufunc, *inputs))

    def __array_function__(self, function: Callable, types: Any, inputs: Any, options: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}".replace("numpy.", "np.")
        if function not in LISTED:
            refuse(f"{name} is not among the functions that are traced")
        if not _takes(function, len(inputs), tuple(options)):
            refuse(f"{name} is traced only with the arguments {_parameters(function)}")
        leader = _leader([*inputs, *options.values()])
        return leader._of_function(function, step(LISTED[function], *inputs, **options))

    def _of_ufunc(self, ufunc: np.ufunc, found: Value) -> Any:
        return Array(found)

    def _of_function(self, function: Callable, found: PyTree) -> Any:
        return jax.tree.map(lambda x: Array(x) if isinstance(x, Value) else x, found)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return lambda *inputs, **options: self._call(getattr(np, name), *inputs, **options)
        return super().__getattr__(name)

    def _call(self, function: Callable, *inputs: Any, **options: Any) -> Any:
        return self.__array_function__(function, (), (self, *inputs), options)

    def __getitem__(self, index: object) -> "Array":
        return Array(step(indexed, self, index))

    def __len__(self) -> int:
        if self._value.mask is not None:
            refuse("len() of selected rows is not a fixed number", "write .size or mask.sum()")
        return len(self._value.array)

    def __iter__(self) -> Iterator["Array"]:
        return (self[at] for at in range(len(self)))

    def __jax_array__(self) -> jax.Array:
        if self._value.mask is not None:
            refuse("it hands selected rows to JAX", "use their methods, or NumPy's functions")
        return jnp.asarray(self._value.array)

    def reshape(self, *shape: Any, **options: Any) -> "Array":
        return self._call(np.reshape, shape[0] if len(shape) == 1 else shape, **options)

    def flatten(self, *inputs: Any, **options: Any) -> "Array":
        return self._call(np.ravel, *inputs, **options)

    @property
    def T(self) -> "Array":
        return self._call(np.transpose)

    @property
    def dtype(self) -> np.dtype:
        return self._value.dtype

    @property
    def ndim(self) -> int:
        return self._value.ndim

    @property
    def size(self) -> Any:
        found = size(self._value)
        return Array(found) if isinstance(found, Value) else found

    @property
    def shape(self) -> tuple[Any, ...]:
        value = self._value
        if value.mask is None:
            return value.array.shape
        return Array(Value(value.mask, value.mask)).size, *value.array.shape[1:]


def _register(kind: type[Array]) -> None:
    jax.tree_util.register_pytree_node(
        kind, lambda own: ([own.__jax_array__()], None), lambda _, leaves: leaves[0]
    )


_register(Array)


def _leader(operands: Any) -> Array:
    """Return the operand that decides the result's class: a Series, if there is one."""
    found = [x for x in jax.tree.leaves(operands, is_stand_in) if isinstance(x, Array)]
    return max(found, key=lambda each: type(each) is not Array)


@functools.cache
def _takes(function: Callable, count: int, keywords: tuple[str, ...]) -> bool:
    try:
        inspect.signature(LISTED[function]).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _parameters(function: Callable) -> str:
    return ", ".join(inspect.signature(LISTED[function]).parameters)


class Words(StandIn):
    """Stands for text, which can be compared with given words."""

    _text: Text
    _truths: Callable[[Value], Array]
    _mask: jax.Array | None

    def __init__(self, text: Text, truths: type[Array], mask: jax.Array | None = None) -> None:
        vars(self).update(_text=text, _truths=truths, _mask=mask)

    def _has(self, name: str) -> bool:
        return True

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        word = inputs[-1]
        if ufunc not in (np.equal, np.not_equal) or options or not isinstance(word, str):
            refuse("text is traced only with ==, != and isin")
        found = self._text == word if ufunc is np.equal else self._text != word
        return self._truths(Value(found, self._mask))

    def isin(self, words: Any) -> Array:
        return self._truths(Value(step(self._text.isin, words), self._mask))

    def __len__(self) -> int:
        return len(Array(Value(self._text._codes, self._mask)))


def is_stand_in(node: object) -> bool:
    return isinstance(node, StandIn)


def result_of(leaf: object) -> Any:
    """Return the array that a function's returned leaf stands for."""
    if not is_stand_in(leaf):
        return leaf
    if type(leaf) is not Array:
        refuse("it returns a Series, a frame or text")
    return whole(leaf._value)
