"""Reads a bootstrap's data and its ``scheme`` argument, as one scheme for each sample."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxresample._base.arrays import Sample, row_count
from jaxresample._core.call import Call
from jaxresample._core.inspect import Problem
from jaxresample._data.data import Data
from jaxresample._data.labels import labels_in, names_in, with_columns
from jaxresample._data.pieces import length_of
from jaxresample._plans.base import Plan, PlannedSample
from jaxresample._schemes.base import Ordinary, Scheme, Traits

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
            parts.append(problem.part(sample, plan, to_key=problem.keys(at)))
        return parts


def read(call: Call, scheme: object) -> tuple[Data, Design]:
    data, schemes = read_schemes(call, scheme)
    pairs = zip(_with_samples(schemes, data), data.kept, strict=False)
    schemes = [each._for_data(sample, kept) for (each, sample), kept in pairs]
    traits = [each._traits(row_count(sample)) for each, sample in _with_samples(schemes, data)]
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
        data = call.read(("one scheme for each sample", False), **design)
        if len(schemes) != len(data.samples) or spans:
            raise ValueError(
                f"Pass one scheme for each of the {len(data.samples)} samples, or one for all. "
                "Parametric always draws all samples at once, so pass it alone."
            )
    else:
        _refuse_shared_labels(call, schemes[0])
        needs = schemes[0].paired
        required = None if needs is None else (type(scheme).__name__, needs)
        data = call.read(required, usual=False if spans else None, **design)
        schemes *= 1 if spans else len(data.samples)
    return data, list(map(with_columns, schemes, call.samples(data)))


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
