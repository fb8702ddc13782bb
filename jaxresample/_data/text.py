"""Text and categories, which travel as their indices in one sorted vocabulary."""

import difflib
import functools
import hashlib
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import Array, PyTree, namespace
from jaxresample._base.errors import warn
from jaxresample._data.encodings import (
    Encoded,
    Encoding,
    NotANumber,
    Opaque,
    as_indices,
    encoding_of,
    is_column,
)

_MOST_WORDS_TO_SEARCH = 10_000


@dataclass(frozen=True)
class TextEncoding(Encoding):
    """Text, as indices in a sorted vocabulary."""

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

    def decode(self, values: Array) -> "np.ndarray | Text":
        if namespace(values) is not np:
            return Text(values, self)
        count = len(self.vocabulary)
        return self._array[np.where(np.isnan(values), count, as_indices(values, count))]

    def numbers(self, values: PyTree) -> NoReturn:
        raise NotANumber(self.complaint)

    def code(self, word: str) -> float:
        """Return the code of a word that the user's code names, and warn if no row has it."""
        if word not in self.occurring:
            _warn_of_absence(word, self.name, self.occurring)
        return self._codes.get(word, -1)

    def codes(self, words: Sequence[str] | np.ndarray) -> np.ndarray:
        """Return the codes of many words, with NaN for any that is not in the vocabulary."""
        array = np.asarray(words, object)
        return np.reshape([self._codes.get(word, np.nan) for word in array.flat], array.shape)


@dataclass(frozen=True, eq=False)
class HashedTextEncoding(TextEncoding):
    """Text in pieces, whose words are not known ahead. Each travels as 53 bits of its hash."""

    compared: dict[str, bool] = field(default_factory=dict)
    """The words that the user's code named, and whether each has occurred."""
    examples: set[str] = field(default_factory=set)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def code(self, word: str) -> float:
        self.compared.setdefault(word, word in self.examples)
        return _hash(word)

    def recoded(self, codes: np.ndarray, words: Sequence[str]) -> Encoded:
        """Hash one piece's column, given as indices in ``words``."""
        self.compared.update(dict.fromkeys(self.compared.keys() & words, True))
        self.examples.update(words[: max(_MOST_WORDS_TO_SEARCH - len(self.examples), 0)])
        return Encoded(_looked_up(codes, np.array(list(map(_hash, words)))), self)

    def warn_of_absent_words(self) -> None:
        for word, occurred in self.compared.items():
            if not occurred:
                _warn_of_absence(word, self.name, self.examples)


@jax.tree_util.register_pytree_node_class
class Text(Opaque):
    """Traced text. It compares with a string, with strings, and with other text."""

    def __init__(self, codes: Array, encoding: TextEncoding) -> None:
        self._codes, self._encoding = codes, encoding

    @property
    def _complaint(self) -> str:  # type: ignore[override]
        return self._encoding.complaint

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
        return Text(self._codes[index], self._encoding)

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

    def _coded(self, other: object) -> Array | float:
        if isinstance(other, Text):
            if other._encoding.vocabulary == self._encoding.vocabulary:
                return other._codes
            # Only in a trial, which reads each column on its own.
            recoded = self._encoding.codes(other._encoding.vocabulary)
            return jnp.asarray(recoded)[other._codes.astype(int)]
        if isinstance(other, str):
            return self._encoding.code(other)
        words = np.asarray(other, object) if isinstance(other, np.ndarray | list | tuple) else None
        if words is None or not all(isinstance(word, str) for word in words.flat):
            raise NotANumber(self._complaint)
        shape = (1,) * (self.ndim - words.ndim) + words.shape
        codes = list(map(self._encoding.code, words.flat))
        return np.reshape(codes, shape).astype(self._codes.dtype)

    def tree_flatten(self) -> tuple[list[Array], TextEncoding]:
        return [self._codes], self._encoding

    @classmethod
    def tree_unflatten(cls, encoding: TextEncoding, children: Sequence[Array]) -> Self:
        return cls(children[0], encoding)


def encode_text(words: Sequence[str], codes: np.ndarray, name: str) -> Encoded:
    """Return a column of text, given its distinct words and each row's index in them, or NaN."""
    own = TextEncoding(tuple(words), frozenset(words), name)
    return _recoded(codes, own, tuple(sorted(words)), own.occurring)


def in_one_vocabulary(arguments: PyTree) -> PyTree:
    """Recode all text with one vocabulary, so that its codes can be compared.

    A word counts as occurring if any argument's column of that name has it.
    """
    nodes, structure = jax.tree.flatten_with_path(arguments, is_leaf=is_column)
    titles = {
        at: str(getattr(path[-1], "key", "")) if path else ""
        for at, (path, node) in enumerate(nodes)
        if isinstance(encoding_of(node), TextEncoding)
    }
    if len(titles) < 2:
        return arguments
    columns = [node for _, node in nodes]
    occurring = dict.fromkeys(titles.values(), frozenset[str]())
    for at, title in titles.items():
        occurring[title] |= columns[at].encoding.occurring
    vocabulary = tuple(sorted(frozenset().union(*occurring.values())))
    for at, title in titles.items():
        old = columns[at]
        columns[at] = _recoded(old.values, old.encoding, vocabulary, occurring[title])
    return jax.tree.unflatten(structure, columns)


def _recoded(
    codes: np.ndarray, old: TextEncoding, vocabulary: tuple[str, ...], occurring: frozenset[str]
) -> Encoded:
    new = TextEncoding(vocabulary, occurring, old.name)
    if old.vocabulary == vocabulary:
        return Encoded(codes, new)
    return Encoded(_looked_up(codes, new.codes(old.vocabulary)), new)


def _looked_up(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.append(table, np.nan)[np.nan_to_num(codes, nan=len(table)).astype(np.intp)]


def _hash(word: str) -> float:
    digest = hashlib.blake2b(word.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return float(int.from_bytes(digest) >> 11)


def _warn_of_absence(word: str, name: str, words: Iterable[str]) -> None:
    warn(f"{word!r} never occurs in {name}. The nearest value is {nearest(word, words)!r}.")


def nearest(word: str, words: Iterable[str]) -> str:
    """Return the one of ``words`` that is most like ``word``, to suggest in a message."""
    candidates = sorted(words)[:_MOST_WORDS_TO_SEARCH]
    by_case = {each.casefold().strip(): each for each in reversed(candidates)}
    closest = difflib.get_close_matches(word.casefold().strip(), by_case, 1, cutoff=0)
    return by_case[closest[0]] if closest else ""
