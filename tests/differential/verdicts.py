"""Runs a case in each of its modes, and says what came of it."""

import contextlib
import re
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxresample as jrs
from tests.differential import calls, compare, draws, meanings, oracle, tables
from tests.differential.cases import TRACED
from tests.differential.meanings import FunctionRaised

FAILURES = ("wrong", "crashed")
UNWANTED = (*FAILURES, "refused")  # A library that refused everything would never disagree.
# Only a warning about the difference itself excuses it. These are the cures that one names.
_OTHER_MEANING = r"ddof|axis=|reset_index"
_LOST_DIGITS = r"too long for a float64"


class Verdict(NamedTuple):
    mode: str
    outcome: str
    """agreed, warned, refused, undefined, or one of `FAILURES`."""
    detail: str = ""
    warnings: tuple[str, ...] = ()


def check(case):
    """Return a verdict for the eager call and, if that agreed, one for the further mode."""
    verdicts = [_verdict(case, "eager")]
    if case.mode and verdicts[0].outcome in ("agreed", "warned"):
        verdicts.append(_verdict(case, case.mode))
    return verdicts


def _verdict(case, mode):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = calls.run(case, mode)
        except Exception as error:
            found = error
    said = tuple(str(each.message) for each in caught if each.category is jrs.ResampleWarning)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            outcome, detail = _judge(case, mode, found, said)
        except FunctionRaised as error:
            outcome, detail = "undefined", str(error)
        except draws.WrongDraws as error:
            outcome, detail = "wrong", str(error)
    return Verdict(mode, outcome, detail, said)


def _judge(case, mode, found, said):
    refused = isinstance(found, Exception) and _is_refusal(found)
    if case.options.get("nan_policy") == "raise":
        return ("agreed", "") if refused else ("wrong", "a missing value was not refused")
    candidates, reference = _meanings(case, mode)
    if isinstance(found, Exception):
        with contextlib.suppress(draws.WrongDraws):
            for group in compare.groups_of(case):  # The function may raise on a resample here too.
                oracle.expected(case, candidates[0], draws.complete(case), group)
        if refused:
            return "refused", str(found)
        return "crashed", "".join(traceback.format_exception(found, limit=-3))
    if mode == "grad":
        text = compare.gradient_difference(case, candidates[0], found)
        return ("wrong", text) if text else ("agreed", "")

    epsilon, texts = np.finfo(np.float32 if "float32" in mode else float).eps, []
    for value in candidates:
        if text := compare.difference(case, value, found, epsilon):
            texts.append(text)
            continue
        given = value(_tried_rows(case))
        if reference is None or np.allclose(given, reference, 1e-4, 1e-6, equal_nan=True):
            return "agreed", ""
        if any(re.search(_OTHER_MEANING, each) or _names(each, given, reference) for each in said):
            return "warned", ""
        texts.insert(0, f"no warning that {given} is {reference} on the objects as given")
    if any(re.search(_LOST_DIGITS, each) for each in said):
        return "warned", ""
    return "wrong", texts[0]


def _tried_rows(case):
    """Return the rows that a warning speaks of: with ``by``, those of the largest group."""
    samples = draws.complete(case)
    if not case.by:
        return samples
    groups = compare.groups_of(case)
    sizes = [min((each["group"] == group).sum() for each in case.samples) for group in groups]
    return [tables.take(each, each["group"] == groups[np.argmax(sizes)]) for each in samples]


def _meanings(case, mode):
    """Return the meanings that the function has, and its value on the objects as given.

    The manual lets a function that works on arrays have them, and gives resamples a fresh index.
    Either must be warned of if it changes the estimate.
    """
    samples, arrays = _tried_rows(case), meanings.on_arrays(case)
    if mode in TRACED or not meanings.takes_own_objects(case):
        return [arrays], None
    own = meanings.on_own_objects(case)
    on_own, on_arrays = _value_or_none(own, samples), _value_or_none(arrays, samples)
    if on_own is None:
        return [arrays], None
    # A function that swallows its error on arrays does not work on them.
    if on_arrays is not None and not ("except" in case.function.source and not on_arrays.any()):
        return [own, arrays], on_own
    return [own], _value_or_none(meanings.on_own_objects(case, case.index), samples)


def _value_or_none(value, samples):
    try:
        return value(samples)
    except FunctionRaised:
        return None


def _names(message, given, reference):
    """Whether a warning holds both values of a component in which they differ."""
    numbers = np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?|\bnan\b", message), float)
    return any(
        all(np.isclose(numbers, each, 5e-3, 0, equal_nan=True).any() for each in pair)
        for pair in zip(given, reference, strict=True)
        if not np.isclose(*pair, equal_nan=True)
    )


def _is_refusal(error):
    """Whether the library raised it on purpose, and did not just let it through."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    inside = Path(jrs.__file__).parent in Path(last.filename).parents
    return isinstance(error, ValueError | TypeError) and inside and last.line.startswith("raise ")
