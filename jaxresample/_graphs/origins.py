"""Finds the user's code behind an equation."""

import contextlib
import dis
import functools
import linecache
import os
from types import CodeType
from typing import Any, NamedTuple

import jax
from jax.extend import source_info_util

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Origin(NamedTuple):
    """One instruction: the call, or the operator, that led to an equation."""

    code: CodeType
    offset: int

    @classmethod
    def of(cls, equation: Any) -> "Origin | None":
        """None inside one of JAX's own jitted functions, whose trace any caller may have made."""
        traceback = equation.source_info.traceback
        for code, offset in zip(*(traceback.raw_frames() if traceback else ((), ())), strict=True):
            if not code.co_filename.startswith(_JAX):
                return cls(code, offset)
            if code.co_name.startswith("trace_to_jaxpr"):
                break
        return None

    @classmethod
    def kept(cls, equation: Any) -> contextlib.AbstractContextManager:
        """Gives equations that are traced inside it this one's origin, or else their caller's."""
        if cls.of(equation) is None:
            return contextlib.nullcontext()
        return source_info_util.user_context(equation.source_info.traceback)

    def __str__(self) -> str:
        file, line = self.code.co_filename, self._position()[0] or self.code.co_firstlineno
        text = linecache.getline(file, line).strip()
        return f"{os.path.basename(file)}:{line}" + (f" ({text})" if text else "")

    @property
    def is_the_users(self) -> bool:
        return not self.code.co_filename.startswith(_PACKAGE)

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    def words(self) -> frozenset[str]:
        """The names and strings in its expression. Bytecode has them even where source is gone."""
        whole = self._position()
        words: set[Any] = set()
        for step in dis.get_instructions(self.code):
            if _within(step.positions, whole):
                value = self.code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else None
                words.update(value if isinstance(value, tuple) else [step.argval])
        return frozenset(word for word in words if isinstance(word, str))

    def _position(self) -> Any:
        return list(self.code.co_positions())[self.offset // 2]


def _within(part: Any, whole: Any) -> bool:
    def span(position: Any) -> tuple[tuple[int, int], tuple[int, int]]:
        line, last_line, column, last_column = (each or 0 for each in position)
        return (line, column), (last_line, last_column)

    (start, end), (first, last) = span(part), span(whole)
    return first <= start and end <= last
