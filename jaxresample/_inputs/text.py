"""Text and categories, which travel as their places in one sorted vocabulary."""

import difflib
import functools
import hashlib
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._arrays import Array, Tree, namespace
from jaxresample._errors import warn
from jaxresample._inputs.kinds import Kind, Kinded, NotANumber, Opaque, is_kinded, places

_MOST_WORDS_TO_SEARCH = 10_000


@dataclass(frozen=True)
class Words(Kind):
    vocabulary: tuple[str, ...]
    occurring: frozenset[str]
    """The words that this column holds."""
    name: str = field(compare=False)

    @functools.cached_property
    def _codes(self) -> dict[str, int]:
        return {word: at for at, word in enumerate(self.vocabulary)}

    @functools.cached_property
    def _array(self) -> np.ndarray:
        return np.array([*self.vocabulary, None], object)

    @property
    def complaint(self) -> str:
        return (
            f"{self.name} holds text, which can be compared but not computed with. Write "
            f"x == {min(self.occurring, default='')!r} or x.isin([...]), or leave it out."
        )

    def given(self, values: Array) -> Any:
        if namespace(values) is not np:
            return Text(values, self)
        count = len(self.vocabulary)
        return self._array[np.where(np.isnan(values), count, places(values, count))]

    def numbers(self, values: Tree) -> Tree:
        raise NotANumber(self.complaint)

    def code(self, word: str) -> float:
        if word not in self.occurring:
            _warn_of_absence(word, self.name, self.occurring)
        return self._codes.get(word, -1)

    def codes(self, words: Any) -> np.ndarray:
        """NaN for whatever is not in the vocabulary."""
        array = np.asarray(words, object)
        return np.reshape([self._codes.get(word, np.nan) for word in array.flat], array.shape)


@dataclass(frozen=True, eq=False)
class Hashed(Words):
    """For rows in pieces, whose words are not known ahead. Each travels as 53 bits of its hash."""

    compared: dict[str, bool] = field(default_factory=dict)
    """The words that the user's code named, and whether each has occurred."""
    examples: set[str] = field(default_factory=set)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def code(self, word: str) -> float:
        self.compared.setdefault(word, word in self.examples)
        return _hash(word)

    def recoded(self, column: Kinded) -> Kinded:
        words = cast(Words, column.kind).vocabulary
        self.compared.update(dict.fromkeys(self.compared.keys() & words, True))
        self.examples.update(words[: max(_MOST_WORDS_TO_SEARCH - len(self.examples), 0)])
        return Kinded(_looked_up(column.values, np.array(list(map(_hash, words)))), self)

    def warn_of_absent_words(self) -> None:
        for word, occurred in self.compared.items():
            if not occurred:
                _warn_of_absence(word, self.name, self.examples)


@jax.tree_util.register_pytree_node_class
class Text(Opaque):
    """Traced text. It compares with a string, with strings, and with other text."""

    def __init__(self, codes: Array, words: Words) -> None:
        self._codes, self._words = codes, words

    @property
    def _complaint(self) -> str:  # type: ignore[override]
        return self._words.complaint

    def __eq__(self, other: object) -> Array:  # type: ignore[override]
        return self._codes == self._coded(other)

    def __ne__(self, other: object) -> Array:  # type: ignore[override]
        return self._codes != self._coded(other)

    __hash__ = object.__hash__

    def isin(self, words: Iterable[str]) -> Array:
        if isinstance(words, str):
            raise TypeError(f"isin takes a list of strings. Write x == {words!r}.")
        return functools.reduce(operator.or_, (self == word for word in words), self._codes < 0)

    is_in = isin

    def __getitem__(self, index: Any) -> "Text":
        return Text(self._codes[index], self._words)

    def __len__(self) -> int:
        return len(self._codes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._codes.shape

    @property
    def ndim(self) -> int:
        return self._codes.ndim

    @property
    def size(self) -> int:
        return self._codes.size

    def _coded(self, other: Any) -> Array:
        if isinstance(other, Text):
            if other._words.vocabulary == self._words.vocabulary:
                return other._codes
            # Only in a trial, which reads each column on its own.
            return jnp.asarray(self._words.codes(other._words.vocabulary))[other._codes.astype(int)]
        if isinstance(other, str):
            return self._words.code(other)
        words = np.asarray(other, object) if isinstance(other, np.ndarray | list | tuple) else None
        if words is None or not all(isinstance(word, str) for word in words.flat):
            self._refuse()
        shape = (1,) * (self.ndim - words.ndim) + words.shape
        return np.reshape(list(map(self._words.code, words.flat)), shape).astype(self._codes.dtype)

    def tree_flatten(self) -> tuple[list[Array], Words]:
        return [self._codes], self._words

    @classmethod
    def tree_unflatten(cls, words: Words, children: Any) -> "Text":
        return cls(children[0], words)


def coded(words: Sequence[str], codes: np.ndarray, name: str) -> Kinded:
    """``codes`` are places in ``words``, or NaN."""
    own = Words(tuple(words), frozenset(words), name)
    return _recoded(Kinded(codes, own), tuple(sorted(words)), own.occurring)


def in_one_vocabulary(arguments: Tree) -> Tree:
    """So that codes compare. A word occurs if any argument's column of that name has it."""
    found: dict[str, list[Words]] = {}

    def visit(tree: Tree, change: Any) -> Tree:
        def on_node(path: Any, node: Any) -> Any:
            if not is_kinded(node):
                return node
            if isinstance(node.kind, Words):
                return change(str(path[-1].key) if path and hasattr(path[-1], "key") else "", node)
            return Kinded(visit(node.values, change), node.kind)

        return jax.tree.map_with_path(on_node, tree, is_leaf=is_kinded)

    visit(arguments, lambda column, node: found.setdefault(column, []).append(node.kind))
    if sum(map(len, found.values())) < 2:
        return arguments
    occurring = {
        column: frozenset().union(*(each.occurring for each in kinds))
        for column, kinds in found.items()
    }
    vocabulary = tuple(sorted(frozenset().union(*occurring.values())))
    return visit(arguments, lambda column, node: _recoded(node, vocabulary, occurring[column]))


def _recoded(node: Any, vocabulary: tuple[str, ...], occurring: frozenset[str]) -> Kinded:
    old, new = node.kind.vocabulary, Words(vocabulary, occurring, node.kind.name)
    if old == vocabulary:
        return Kinded(node.values, new)
    return Kinded(_looked_up(node.values, new.codes(old)), new)


def _looked_up(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.append(table, np.nan)[np.nan_to_num(codes, nan=len(table)).astype(np.intp)]


def _hash(word: str) -> float:
    digest = hashlib.blake2b(word.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return float(int.from_bytes(digest) >> 11)


def _warn_of_absence(word: str, name: str, words: Iterable[str]) -> None:
    warn(f"{word!r} never occurs in {name}. The nearest value is {nearest(word, words)!r}.")


def nearest(word: str, words: Iterable[str]) -> str:
    candidates = sorted(words)[:_MOST_WORDS_TO_SEARCH]
    by_case = {each.casefold().strip(): each for each in reversed(candidates)}
    closest = difflib.get_close_matches(word.casefold().strip(), by_case, 1, cutoff=0)
    return by_case[closest[0]] if closest else ""
