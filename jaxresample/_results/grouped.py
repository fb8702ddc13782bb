"""The result of `bootstrap` or `jackknife` with ``by=``, and a digest of its groups' warnings."""

import functools
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from jaxresample._base.arrays import PyTree
from jaxresample._base.errors import advise, withheld_warnings
from jaxresample._data.frames import distinct_names
from jaxresample._data.grouping import plain_label
from jaxresample._engine.memory import TooLarge
from jaxresample._results.base import STATIC, Result, lacks_pvalues, pytree
from jaxresample._results.doubts import Doubts
from jaxresample._results.intervals import END_NAMES
from jaxresample._results.plots import Ax, forest
from jaxresample._results.table import LabelledTable, Table, formatted

_SUMMARIES = ("estimate", "se", "bias", "low", "high")
_MOST_ROWS = 24
_MOST_COMPONENTS = 5  # Of each group, in a table that is too long to show whole.

_MOST_NAMES = 5
_MOST_KINDS = 5
_MOST_LETTERS = 400
_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")


@pytree
class GroupedResult(Result, Mapping[Any, Any]):
    """A read-only mapping from each group's label to its result, in sorted order.

    `bootstrap` and `jackknife` return it when given ``by=``. Printing, `to_frame` and `plot` show
    all groups together.

    Attributes
    ----------
    failed
        The groups that could not be analysed, each with its reason.

    Examples
    --------
    >>> import jaxresample as jrs
    >>> groups = jrs.jackknife(jrs.stats.mean, [1.0, 2.0, 6.0, 4.0, 5.0, 9.0], by=list("aaabbb"))
    >>> {label: round(float(result.estimate), 3) for label, result in groups.items()}
    {'a': 3.0, 'b': 6.0}
    """

    _results: tuple[Any, ...]
    _labels: tuple[Hashable, ...] = field(metadata=STATIC)
    _sizes: tuple[int, ...] = field(metadata=STATIC)
    _names: tuple[str, ...] = field(metadata=STATIC)
    """Of the label columns."""
    _failed: tuple[tuple[Hashable, str], ...] = field(metadata=STATIC)

    def __getitem__(self, label: Hashable) -> Any:
        try:
            known = label if label in self._places else plain_label(label)
        except ValueError:
            raise KeyError(label) from None
        if known in self._places:
            return self._results[self._places[known]]
        error = KeyError(label)
        if reason := self.failed.get(known):
            error.add_note(f"This group could not be analysed. {reason}")
        raise error

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def failed(self) -> Mapping[Any, str]:
        """The groups that could not be analysed, each with its reason."""
        return MappingProxyType(dict(self._failed))

    def map(self, f: Callable[[PyTree], PyTree]) -> "GroupedResult":
        """Apply each group's ``map``.

        Parameters
        ----------
        f
            A function of one value of the statistic. A group on which it raises joins `failed`.

        Returns
        -------
        GroupedResult
        """
        results, errors, warned = {}, {}, {}
        for label, result in zip(self._labels, self._results, strict=True):
            try:
                with withheld_warnings() as warned[label]:
                    results[label] = result.map(f)
            except (Warning, TooLarge, MemoryError):
                raise
            except Exception as error:
                errors[label] = error
        if not results:
            raise errors[self._labels[0]]
        failed = {label: reason_of(error) for label, error in errors.items()}
        if new_doubts := doubts_of_groups(failed, warned):
            advise("\n".join(new_doubts))
        failed = dict(self._failed) | failed
        return replace(
            self,
            _results=tuple(results.values()),
            _labels=tuple(results),
            _sizes=tuple(self._sizes[self._places[label]] for label in results),
            _failed=tuple(failed.items()),
            _doubts=Doubts(),
        )

    def pvalue(self, *args: Any, **kwargs: Any) -> dict[Any, PyTree]:
        """Return each group's bootstrap p-value. To adjust them, use ``to_frame(adjust=)``.

        Parameters
        ----------
        *args, **kwargs
            As for `BootstrapResult.pvalue`: ``null``, ``alternative``, ``method`` and so on.

        Returns
        -------
        dict
            From the label of each group that did not fail to its p-value, shaped like the estimate.
        """
        if not hasattr(self._results[0], "pvalue"):
            raise lacks_pvalues(self._results[0])
        values, doubts = self._ask(len(self), "p-value", lambda x: x.pvalue(*args, **kwargs))
        if doubts:
            advise("\n".join(doubts))
        return dict(zip(self._labels, values, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Return every group's summaries as plain Python numbers and lists.

        Returns
        -------
        dict
            ``"by"`` names the label columns, ``"groups"`` has each group's own dict, and
            ``"failed"`` the failures. ``"doubts"`` is there if the call warned of any.
        """
        self._require_single()
        groups = zip(self._labels, self._sizes, self._results, strict=True)
        return {
            "by": list(self._names),
            "groups": [{"label": label, "n": n, **each.to_dict()} for label, n, each in groups],
            "failed": [{"label": label, "reason": reason} for label, reason in self._failed],
            **({"doubts": doubts} if (doubts := self._warnings()) else {}),
        }

    def plot(self, ax: Ax = None) -> Any:
        """Draw each group's estimate and 95% interval, with a panel for each component.

        Parameters
        ----------
        ax
            Where to draw: matplotlib Axes, one for each panel. The default is a new figure.

        Returns
        -------
        Axes, or an array of them
        """
        self._require_single()
        values, doubts = self._summaries(len(self))
        marks: dict[str, list[tuple[float, ...]]] = {}
        for place, names in enumerate(self._components(len(self))):
            # Two columns of a frame may share a name.
            for name, row in zip(distinct_names(names), values[place], strict=True):
                marks.setdefault(name, []).append((place, row[0], *row[-2:]))
        panels = forest(
            ax,
            [", ".join(map(str, self._parts(label))) for label in self],
            {name: np.array(rows) for name, rows in marks.items()},
            self._statistic,
            ", ".join(self._names),
            f"95% {self._intervals} interval",
            len(self._warnings()) + len(doubts),
        )
        return self._captioned(panels, *doubts)

    @functools.cached_property
    def _places(self) -> dict[Hashable, int]:
        return {label: at for at, label in enumerate(self._labels)}

    @property
    def _statistic(self) -> str:
        return self._results[0]._layout.title

    @property
    def _intervals(self) -> str:
        return " or ".join(sorted({getattr(r, "_default_method", "t") for r in self._results}))

    def _warnings(self) -> list[str]:
        warned = {
            label: result._warnings()
            for label, result in zip(self._labels, self._results, strict=True)
        }
        return list(dict.fromkeys([*doubts_of_groups(self.failed, warned), *super()._warnings()]))

    def _answering_in(self, library: str) -> Self:
        results = tuple(result._answering_in(library) for result in self._results)
        return replace(self, _results=results, _library=library)

    def _has_intervals(self) -> bool:
        return True

    def _tidy(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        values, doubts = self._summaries(len(self), *args, **kwargs)
        if doubts:
            advise("\n".join(doubts))
        components = self._components(len(self))
        rows = [
            self._parts(label) for label, own in zip(self, components, strict=True) for _ in own
        ]
        names = distinct_names(self._names, ("name", *_SUMMARIES, "pvalue", "pvalue_adjusted"))
        columns: dict[str, Any] = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        columns["name"] = [name or self._statistic for own in components for name in own]
        return columns | dict(zip(_SUMMARIES, np.concatenate(values).T, strict=True))

    def _pvalues(self, *args: Any, **kwargs: Any) -> np.ndarray:
        values, doubts = self._ask(len(self), "p-value", lambda x: x._pvalues(*args, **kwargs))
        if self._failed:
            doubts.append(
                f"The p-values are adjusted over the {len(self):,} groups in the table. Left out "
                f"of the family (see .failed): {_named(list(self.failed))}."
            )
        if doubts:
            advise("\n".join(doubts))
        return np.concatenate(values)

    def _parts(self, label: Hashable) -> Sequence[Hashable]:
        return label if isinstance(label, tuple) and len(self._names) > 1 else (label,)

    def _components(self, count: int) -> list[list[str]]:
        labels = functools.cache(lambda layout: layout.labels())
        return [labels(result._layout) for result in self._results[:count]]

    def _summaries(
        self, count: int, /, *args: Any, **kwargs: Any
    ) -> tuple[list[np.ndarray], list[str]]:
        """Return a table of `_SUMMARIES` for each of the first groups, and their doubts."""
        found, doubts = self._ask(count, "interval", lambda x: x._numbers(*args, **kwargs))
        return [np.array([each[name] for name in _SUMMARIES]).T for each in found], doubts

    def _ask(
        self, count: int, subject: str, question: Callable[[Any], Any]
    ) -> tuple[list[Any], list[str]]:
        """Return the answers of the first groups' results, and a digest of their warnings."""
        answers, warned = [], {}
        for label, result in zip(self._labels[:count], self._results, strict=False):
            try:
                with withheld_warnings() as warned[label]:
                    answers.append(question(result))
            except ValueError as error:
                error.add_note(f"jaxresample: raised for the {subject} of group {label!r}.")
                raise
        return answers, digest(warned)

    def _is_single(self) -> bool:
        return all(result._is_single() for result in self._results)

    def _table(self) -> Table:
        sizes = np.array([result._layout.size for result in self._results])
        most = _MOST_ROWS if sizes.sum() <= _MOST_ROWS else _MOST_COMPONENTS
        count = int((np.cumsum(np.minimum(sizes, most + 1)) <= _MOST_ROWS).sum())
        values, doubts = self._summaries(count)
        components, dots = self._components(count), ["..."] * len(_SUMMARIES)
        rows = [[*self._names, "n", "", *_SUMMARIES[:3], *END_NAMES]]
        for label, n, names, own in zip(self, self._sizes, components, values, strict=False):
            lead = [*map(str, self._parts(label)), f"{n:,}"]
            shown = len(names) if len(names) <= most + 1 else most
            rows += [[*lead, names[at], *formatted(own[at])] for at in range(shown)]
            if shown < len(names):
                rows.append([*lead, f"({len(names) - shown:,} more)", *dots])
        if count < len(self):
            rows.append(
                [f"({len(self) - count:,} more groups)", *[""] * (len(self._names) + 1), *dots]
            )
        left, at = list(range(len(self._names))), len(self._names) + 1
        if any(map(any, components)):
            left.append(at)
        else:
            rows = [row[:at] + row[at + 1 :] for row in rows]
        title, notes = self._description()
        return LabelledTable(title, (), {}, ["; ".join(notes)], doubts, rows, left)

    def _description(self) -> tuple[str, list[str]]:
        first, notes = self._results[0], [f"{len(self):,} group{'s' * (len(self) > 1)}"]
        if self._failed:
            notes[0] += f", and {len(self._failed):,} failed"
        method, details = first._method_of_groups()
        notes += details
        title = f"{method} of {self._statistic} by {', '.join(self._names)}"
        return title, [*notes, f"{self._intervals} interval"]


def digest(warned: Mapping[Any, Sequence[str]], prefix: str = "") -> list[str]:
    """Return a line for each kind of message. Those that differ only in numbers are one kind."""
    kinds: dict[str, dict[Hashable, str]] = {}
    for label, messages in warned.items():
        for message in messages:
            kinds.setdefault(_NUMBER.sub("", message), {}).setdefault(label, message)
    ordered = sorted(kinds.values(), key=len, reverse=True)
    lines = []
    for kind in ordered[:_MOST_KINDS]:
        label, message = next(iter(kind.items()))
        example = f" (here {_quoted(label)})" if len(set(kind.values())) > 1 else ""
        message = " ".join(message.split())
        message = message[:_MOST_LETTERS] + "..." * (len(message) > _MOST_LETTERS)
        lines.append(f"{_named(list(kind))}{example}: {message}")
    if rest := {label: None for kind in ordered[_MOST_KINDS:] for label in kind}:
        lines.append(f"{_named(list(rest))}: other causes, not shown here.")
    return [f"{prefix} {line}" if prefix else line[0].upper() + line[1:] for line in lines]


def doubts_of_groups(failed: Mapping[Any, str], warned: Mapping[Any, Sequence[str]]) -> list[str]:
    reasons = {label: [why] for label, why in failed.items()}
    return [*digest(reasons, "Left out (see .failed):"), *digest(warned)]


def reason_of(error: Exception) -> str:
    """Return the error as the reason why a group failed."""
    kind = "" if type(error) is ValueError and str(error) else f"{type(error).__name__}: "
    return f"{kind}{error}".removesuffix(": ")


def _named(labels: Sequence[Hashable]) -> str:
    more = f" and {len(labels) - _MOST_NAMES:,} more" if len(labels) > _MOST_NAMES else ""
    return f"group{'s' * (len(labels) > 1)} {', '.join(map(_quoted, labels[:_MOST_NAMES]))}{more}"


def _quoted(label: Hashable) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_quoted, label))})"
    return repr(label) if isinstance(label, str) else str(label)
