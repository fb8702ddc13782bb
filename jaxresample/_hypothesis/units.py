"""Reads a permutation test's strata and clusters, and checks that clusters can move whole."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxresample._data.data import Data
from jaxresample._data.frames import values_of
from jaxresample._data.labels import Labels, combined, labels_for, names_of_groups

_IF_SPLIT = {
    "group": (
        "If each group numbers its own clusters, make the labels differ. If treatments were "
        "assigned within clusters, pass the labels as strata instead."
    ),
    "stratum": "If strata reuse labels, name both columns: clusters=['stratum', 'cluster'].",
}


def labels_of_rows(
    given: object, name: str, samples: Sequence[Sequence[object]], data: Data
) -> Labels | None:
    """Return optional labels for the rows of all the samples, end to end."""
    if names := names_of_groups(given, [value for sample in samples for value in sample]):
        found = [values_of(combined(names, sample)) for sample in samples]
        given = found[0] if len(found) == 1 else found
    if not data.paired:
        given = _end_to_end(given, name, data)
    return labels_for(given, name, np.concatenate(data.kept))


def of_clusters(labels: Labels, clusters: Labels | None, noun: str) -> Labels:
    """Return each cluster's group or stratum, given each row's. With no clusters, a row is one."""
    if clusters is None:
        return labels
    if clusters.count < 2:
        raise ValueError(
            "There is a single cluster, so nothing can be rearranged. Pass labels for at least "
            "two, or leave clusters out."
        )
    codes = labels.codes[clusters.first_rows]
    if (strays := codes[clusters.codes] != labels.codes).any():
        (label,) = np.asarray(clusters)[[strays.argmax()]].tolist()
        raise ValueError(
            f"A cluster moves whole, so it must lie in one {noun}, but cluster {label!r} lies in "
            f"several. {_IF_SPLIT[noun]}"
        )
    return Labels(codes)


def _end_to_end(given: object, name: str, data: Data) -> object:
    """Join one array of labels for each group into one for all."""
    if not (isinstance(given, tuple | list) and given and all(map(np.ndim, given))):
        return given
    expected, found = list(map(len, data.kept)), list(map(len, given))
    if expected != found:
        raise ValueError(
            f"{name} has lengths {found}, but the groups have {expected} rows. Pass one label for "
            "each row."
        )
    labels = (x for each in given for x in (each.tolist() if isinstance(each, jax.Array) else each))
    return np.fromiter(labels, object)
