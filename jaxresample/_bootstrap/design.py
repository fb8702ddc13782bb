"""Reads a bootstrap's data and its ``scheme`` argument, as one scheme for each sample."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxresample._base.arrays import Sample, row_count
from jaxresample._core.call import Call
from jaxresample._core.inspect import Problem
from jaxresample._data.counts import MOST_TO_EXPAND, expanded, held_rows, with_counts
from jaxresample._data.data import Data
from jaxresample._data.labels import labels_in, names_in, require_one_a_row, with_columns
from jaxresample._data.pieces import length_of
from jaxresample._plans.base import Plan, PlannedSample
from jaxresample._schemes.base import Ordinary, Scheme, Traits
from jaxresample._schemes.multinomial import Multinomial

_NOISY_ESTIMATE = "the statistic draws at random, and BCa would take the estimate's noise for bias"


@dataclass(frozen=True)
class Design:
    """Each sample's scheme, checked against its data, and what the summaries must know of it."""

    schemes: Sequence[Scheme]
    traits: Sequence[Traits]

    @property
    def can_pad(self) -> bool:
        return all(each._can_pad for each in self.schemes)

    @property
    def name(self) -> Hashable:
        """What stands for the plans in the cache of programs, or None."""
        names = tuple(each._identity for each in self.schemes)
        return names if all(names) else None

    @property
    def is_subsample(self) -> bool:
        return self.traits[0].scale != 1

    def plans_to_pad(self, problem: Problem) -> list[Plan]:
        pairs = _with_samples(self.schemes, problem.data) if problem.padding else ()
        return [scheme.plan(*sample) for scheme, sample in pairs]

    def parts(self, problem: Problem) -> list[PlannedSample]:
        """Return each sample with its plan and its keys, as the problem is traced."""
        parts, in_counts = [], problem.statistic.takes_counts
        for at, (scheme, sample) in enumerate(_with_samples(self.schemes, problem.on_device)):
            plan = problem.plans[at] if problem.plans else scheme._plan_for(sample, in_counts)
            keys = {} if scheme._n_published else {"to_key": problem.keys(at)}
            parts.append(problem.part(sample, plan, **keys))
        return parts


def read(call: Call, scheme: object) -> tuple[Data, Design]:
    data, schemes = read_schemes(call, scheme)
    pairs = zip(_with_samples(schemes, data), data.kept, strict=False)
    schemes = [each._for_data(sample, kept) for (each, sample), kept in pairs]
    if any(map(has_counts, schemes)):
        data = _with_counts(data, schemes)
    traits = [each._traits(row_count(sample)) for each, sample in _with_samples(schemes, data)]
    # The user's subclass of a built-in scheme may draw something other than its units.
    traits = [
        replace(each, units=0) if scheme._has_users_plan else each
        for scheme, each in zip(schemes, traits, strict=True)
    ]
    if len({(each.scale, each.bias_scale) for each in traits}) > 1:
        raise ValueError(
            "Subsamples of independent samples must be the same share of each. Pass one scheme a "
            "sample with equal m / n, as in scheme=(Subsample(10), Subsample(20))."
        )
    if call.read_statistic().takes_key:
        traits = [replace(each, why_no_bca=_NOISY_ESTIMATE) for each in traits]
    return data, Design(schemes, traits)


def read_schemes(call: Call, scheme: object) -> tuple[Data, list[Scheme]]:
    """Check the data, and return a scheme for each sample, with its named columns filled in."""
    several = isinstance(scheme, tuple | list)
    given = scheme if isinstance(scheme, tuple | list) else [scheme]
    given = [Ordinary() if each is None else each for each in given]
    schemes = [each for each in given if isinstance(each, Scheme)]
    if not schemes or len(schemes) < len(given):
        raise TypeError(
            f"scheme must be an instance from jrs.schemes, such as Normal(), not {scheme!r}."
        )
    spans = any(each._spans_samples for each in schemes)
    makes_new_values = any(each._alters_values for each in schemes)
    design: dict[str, Any] = {"designs": schemes, "makes_new_values": makes_new_values}
    if several:
        design |= _rows_to_try(call, schemes, [[each] for each in call.data])
        data = call.read(("one scheme for each sample", False), **design)
        if len(schemes) != len(data.samples) or spans:
            raise ValueError(
                f"Pass one scheme for each of the {len(data.samples)} samples, or one for all. "
                "Parametric always draws all samples at once, so pass it alone."
            )
    else:
        _refuse_shared_labels(call, schemes[0])
        design |= _rows_to_try(call, schemes, [call.data])
        needs = schemes[0].paired
        required = None if needs is None else (type(scheme).__name__, needs)
        data = call.read(required, usual=False if spans else None, **design)
        schemes *= 1 if spans else len(data.samples)
    return data, list(map(with_columns, schemes, call.samples(data)))


def _rows_to_try(
    call: Call, schemes: Sequence[Scheme], samples: Sequence[Sequence[Any]]
) -> dict[str, Any]:
    """Return the options of `Call.read` by which a function meets counted rows as they are held."""
    if call.by or len(schemes) != len(samples) or not any(map(has_counts, schemes)):
        return {}
    tried: list[np.ndarray] = []
    for scheme, sample in zip(schemes, samples, strict=True):
        counts = _counts_of(with_columns(scheme, sample))
        for rows in map(length_of, sample):
            require_one_a_row("counts", rows if counts is None else len(counts), rows)
            tried.append(np.arange(rows) if counts is None else held_rows(counts))
    return {"least_rows": 1, "trial_rows": tuple(tried)}


def has_counts(scheme: Scheme) -> bool:
    return isinstance(scheme, Multinomial) and scheme.counts is not None


def _counts_of(scheme: Scheme) -> np.ndarray | None:
    return scheme._counts() if isinstance(scheme, Multinomial) else None


def written_out(data: Data, obstacle: str, remedy: str) -> Data:
    """Return the data with each counted row repeated, or refuse if they would be too many."""
    if data.counts and (rows := max(data.totals)) > max(MOST_TO_EXPAND, *data.sizes):
        raise ValueError(
            f"{obstacle}, and {rows:,} rows are too many to write out. {remedy}, or repeat the "
            "rows yourself with np.repeat, and drop counts."
        ) from None
    return expanded(data)


def _with_counts(data: Data, schemes: Sequence[Scheme]) -> Data:
    data = with_counts(data, [_counts_of(each) for each in schemes])
    if others := [x for x in schemes if type(x) not in (Ordinary, Multinomial)]:
        obstacle = f"counts cannot go beside {type(others[0]).__name__} as they are"
        return written_out(data, obstacle, "Give the other samples None or Multinomial")
    return data


def _refuse_shared_labels(call: Call, scheme: Scheme) -> None:
    """Independent samples cannot share a scheme that holds the labels of their rows."""
    lengths = [len(each.codes) for each in labels_in(scheme).values()]
    if len(call.data) < 2 or not (lengths or names_in(scheme)):
        return
    if call.paired is False or sum(map(length_of, call.data)) in lengths:
        name = type(scheme).__name__
        raise ValueError(
            f"One {name} means that the data arguments share their rows. For independent samples, "
            f"give each its own labels: scheme=({name}(labels_a), {name}(labels_b))."
        )


def _with_samples(schemes: Sequence[Scheme], data: Data) -> list[tuple[Scheme, Sample]]:
    samples = [data.arguments] if schemes[0]._spans_samples else data.samples
    return list(zip(schemes, samples, strict=True))
