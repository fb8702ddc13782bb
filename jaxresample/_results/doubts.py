"""Carries doubts through JAX's transformations, as numbers.

A check calls `warn_if`. On concrete values that warns. On traced ones it leaves a *clue*: a row
with the code of its wording, or zero if all is well, and the numbers that fill in that wording.
Every result flattens to one table of clues, so its doubts never change its tree structure.
"""

import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxresample._base.arrays import Array, any_in_batch, is_traced, namespace
from jaxresample._base.errors import Doubt, collected_doubts, warn, withheld_warnings
from jaxresample._engine.later import Later
from jaxresample._results.storage import Stored

_P = ParamSpec("_P")
Flag = Array | np.bool_ | bool

FAILED, UNDEFINED = "replicates failed", "is NaN or infinite on the sample itself"

_MOST_CLUES = 16
_CODE, _WIDTH = 2, 9  # How many numbers make a code, and a whole clue.


class OneOf(NamedTuple):
    """The words at a place that may be traced."""

    options: tuple[str, ...]
    at: Any = 0


class _Wording(NamedTuple):
    template: str
    blanks: tuple[tuple[str, tuple[str, ...], int], ...] = ()
    """Each one's name, its options if it is a word, and how many numbers it takes."""

    def filled(self, numbers: np.ndarray) -> str:
        values: dict[str, object] = {}
        for name, options, count in self.blanks:
            own, numbers = numbers[:count], numbers[count:]
            values[name] = options[int(own.sum())] if options else _Numbers(own)
        return self.template.format(**values) if self.blanks else self.template

    def code(self) -> np.ndarray:
        """Return whole numbers that float32 holds, which are negative if `map` drops it."""
        digest = hashlib.blake2s(repr(self).encode()).digest()
        sign = -1 if _is_of_failures(self.template) else 1
        code = tuple(
            sign * (int.from_bytes(digest[3 * at : 3 * at + 3]) + 1) for at in range(_CODE)
        )
        _WORDINGS[code] = self
        return np.array(code, float)


# Not in the tree structure, since `cond` and `jit` take that of one result for another's numbers.
_WORDINGS: dict[tuple[float, ...], _Wording] = {}


class _Numbers(list[float]):
    def __format__(self, spec: str) -> str:
        return ", ".join(format(each, spec) for each in self if not np.isnan(each))


def possibly(found: Flag) -> bool:
    """Whether any is true, or may turn out to be."""
    return is_traced(found) or bool(np.any(found))


def warn_if(found: Flag, template: str, **values: Any) -> None:
    """Warn, filling in each value: a string, a `OneOf`, a number, or numbers padded with NaN."""
    if not possibly(found):
        return
    blanks, parts = [], []
    for name, value in values.items():
        if isinstance(value, str):
            value = OneOf((value,), np.zeros(0))
        options, numbers = value if isinstance(value, OneOf) else ((), value)
        blanks.append((name, options, np.size(numbers)))
        parts.append(numbers)
    wording = _Wording(template, tuple(blanks))
    if is_traced(found, parts):
        warn(Later(lambda: _clue(found, wording, parts)))
    else:
        warn(wording.filled(np.hstack([np.zeros(0), *parts])))


def check(function: Callable[_P, None]) -> Callable[_P, None]:
    """Put off a check that is given traced values until its result is flattened, if it ever is."""
    quiet = np.errstate(all="ignore")(function)

    @functools.wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> None:
        if is_traced(*args, *kwargs.values()):
            warn(Later(lambda: _clues_of(lambda: quiet(*args, **kwargs))))
        else:
            quiet(*args, **kwargs)

    return run


def check_if(suspect: Flag, costly: Callable[[], None]) -> None:
    """Run a check only if there is cause, also in compiled code. It finds at most one doubt."""
    if not is_traced(suspect):
        if suspect:
            costly()
        return

    def clue() -> Array:
        found = lax.cond(
            any_in_batch(suspect),
            lambda: jnp.asarray(_clues_of(costly), float).sum(axis=0, keepdims=True),
            lambda: jnp.zeros((1, _WIDTH), float),
        )
        return jnp.where(suspect, found, 0)

    warn(Later(clue))


def _clue(found: Flag, wording: _Wording, parts: list[Any]) -> Array:
    xp = namespace(found, parts)
    row = xp.hstack([xp.asarray(each, float) for each in (wording.code(), *parts)])
    row = xp.where(found, xp.pad(row, (0, _WIDTH - len(row))), 0)[None]
    return row if xp is np else lax.stop_gradient(row)


def _clues_of(action: Callable[[], None]) -> Array:
    with withheld_warnings(), collected_doubts() as doubts:
        action()
    return _table(doubts)


def _table(doubts: Iterable[Doubt]) -> Array:
    rows = [_clue(True, _Wording(x), []) if isinstance(x, str) else x() for x in doubts]
    return namespace(rows).concatenate([np.zeros((0, _WIDTH)), *rows])


@dataclass(frozen=True, eq=False)
class Clues(Stored):
    """The table of a result that JAX has rebuilt."""

    table: Array

    def __call__(self) -> Array:
        return self.table

    def _known(self) -> list[tuple[_Wording, np.ndarray]]:
        if not (isinstance(self.table, Array) and self.table.shape[-1:] == (_WIDTH,)):
            return []  # `jax.tree.map` may have put anything here.
        rows = np.asarray(self.table, float).reshape(-1, _WIDTH)
        return [(own, x[_CODE:]) for x in rows if (own := _WORDINGS.get(tuple(x[:_CODE])))]

    def _state(self) -> dict[str, Any]:
        # Another process has never seen these wordings.
        wordings = {tuple(wording): None for wording, _ in self._known()}
        return {**super()._state(), "wordings": list(wordings)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Clues":
        for wording in state["wordings"]:
            _Wording(*wording).code()
        return cls(state["table"])


@jax.tree_util.register_pytree_node_class
class Doubts(tuple[Doubt, ...]):
    """A result's warnings, its clues, and the checks that it has put off."""

    def texts(self) -> list[str]:
        """Return those that can be read: all, if the result is concrete and not a batch."""
        texts = []
        for each in self:
            if isinstance(each, str):
                texts.append(each)
            elif isinstance(each, Clues) and not is_traced(each.table) and np.ndim(each.table) == 2:
                texts += [wording.filled(numbers) for wording, numbers in each._known()]
        return list(dict.fromkeys(texts))

    def apart_from_failures(self) -> list[Doubt]:
        """Return those that `map` keeps. It counts failures afresh."""

        def kept(table: Array) -> Array:
            return namespace(table).where(table[..., :1] > 0, table, 0)

        def narrowed(clues: Callable[[], Array]) -> Doubt:
            return Clues(kept(clues())) if isinstance(clues, Clues) else lambda: kept(clues())

        others = (x for x in self if not (isinstance(x, str) and _is_of_failures(x)))
        return [x if isinstance(x, str) else narrowed(x) for x in others]

    def tree_flatten(self) -> tuple[list[Array], None]:
        if len(self) == 1 and isinstance(self[0], Clues):
            return [self[0].table], None
        table = _table(self)
        xp = namespace(table)
        if len(table) > _MOST_CLUES:
            table = table[xp.argsort(table[:, 0] == 0, stable=True)[:_MOST_CLUES]]
        return [xp.concatenate([table, np.zeros((_MOST_CLUES - len(table), _WIDTH))])], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Array]) -> "Doubts":
        return cls([Clues(*leaves)])


def _is_of_failures(text: str) -> bool:
    return FAILED in text or UNDEFINED in text
