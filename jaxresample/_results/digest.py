"""Says briefly what was said of many groups."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_NAMES = 5
_MOST_KINDS = 5
_MOST_LETTERS = 400
_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")


def digest(said: Mapping[Any, Sequence[str]], prefix: str = "") -> list[str]:
    """A line for each kind of message. Those that differ in their numbers alone are one kind."""
    kinds: dict[str, dict[Any, str]] = {}
    for label, messages in said.items():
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


def doubts_of_groups(failed: Mapping[Any, str], said: Mapping[Any, Sequence[str]]) -> list[str]:
    reasons = {label: [why] for label, why in failed.items()}
    return [*digest(reasons, "Left out (see .failed):"), *digest(said)]


def reason_of(error: Exception) -> str:
    """Why a group failed."""
    kind = "" if type(error) is ValueError and str(error) else f"{type(error).__name__}: "
    return f"{kind}{error}".removesuffix(": ")


def _named(labels: Sequence[Any]) -> str:
    more = f" and {len(labels) - _MOST_NAMES:,} more" if len(labels) > _MOST_NAMES else ""
    return f"group{'s' * (len(labels) > 1)} {', '.join(map(_quoted, labels[:_MOST_NAMES]))}{more}"


def _quoted(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_quoted, label))})"
    return repr(label) if isinstance(label, str) else str(label)
