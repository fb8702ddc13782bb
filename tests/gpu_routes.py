"""Makes the CPU take the branches and the chunks that a GPU would."""

import contextlib
from collections import OrderedDict
from unittest import mock

import jax

from jaxresample._engine import Placement, cache, device_memory

# Each side keeps its own traces and programs, so neither can be served the other's.
_side = jax.make_user_context("cpu")
_STORES = [cache.cached, cache.noted, device_memory._own_limits]
_entries = [OrderedDict() for _ in _STORES]


@contextlib.contextmanager
def as_on_a_gpu():
    """Yields the list of the default branches that have been traced."""
    taken = []

    def default_branch(*operands, cpu, default):
        taken.append(default)
        return default(*operands)

    with contextlib.ExitStack() as stack:
        for store, entries in zip(_STORES, _entries, strict=True):
            stack.enter_context(mock.patch.object(store, "entries", entries))
        stack.enter_context(mock.patch.object(jax.lax, "platform_dependent", default_branch))
        stack.enter_context(mock.patch.object(Placement, "on_cpu", False))
        _side.set_global("gpu")
        stack.callback(_side.set_global, "cpu")
        yield taken
