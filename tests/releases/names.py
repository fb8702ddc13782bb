"""The public names, with the parameters of whatever can be called."""

import dataclasses
import inspect

import jaxresample as jrs

MODULES = (jrs, jrs.stats, jrs.schemes, jrs.models, jrs.splits, jrs.datasets)
# Members of `Rows`, `Weights` and `Simulated` that only the library calls. No page promises them.
INTERNAL = {"in_counts", "is_padded", "padded", "skips_padding", "sums_ahead", "total"}


def public_names():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_result = hasattr(value, "to_dict")  # Users read results, and never build them.
            found[path] = None if is_result else _parameters(value)
            if inspect.isclass(value) and not issubclass(value, Warning):
                found |= {f"{path}.{m}": _parameters(getattr(value, m, 0)) for m in _members(value)}
    return found


def _members(cls):
    fields = (
        [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    public = {name for name in [*dir(cls), *fields] if name[0] != "_"}
    return sorted(public - set(dir(tuple)) - INTERNAL)


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        f"{each.kind.name} {each.name}"
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in parameters
    ]
