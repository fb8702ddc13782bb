"""What the built-in statistics share: their help pages, their calls in a trace, and `built_in`."""

import inspect
import sys
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._base.arrays import PyTree, Sample, along_rows, float_type, row_count
from jaxresample._data.encodings import decoded, encodings_in
from jaxresample._data.options import engine_for
from jaxresample._derive.calls import Callee, OfSums, call_as, tracing_built_ins
from jaxresample._derive.steps import Underivable
from jaxresample._engine.settings import is_tracing, with_own_settings
from jaxresample._plans.base import PlannedSample
from jaxresample._statistics.base import Statistic, Weigher, require_arity
from jaxresample._statistics.derived import Derived, nan_if_flagged

COLUMNS = {"x": "One value a row, or a column for each variable."}
PAIRS = {"x": "One value a row, or several columns.", "y": "Of x's shape, unless either is 1-D."}
_WEIGHTS = "Counts for the rows; a tuple of arrays for independent samples."


class Public(Statistic):
    """A statistic that ``help`` shows as a function, once `publish` has given it a page."""

    is_one_step = True
    """Whether a function that calls it uses its forms, and does not derive them from its steps."""
    by_column = False
    """Whether it gives a value for each column, from that column alone."""

    @property
    def identity(self) -> Hashable:
        return self

    @with_own_settings
    def __call__(self, *data: object, weights: object = None) -> PyTree:
        """Evaluate it as an ordinary function, optionally with counts for the rows."""
        if weights is not None or not (is_tracing() and self.is_one_step and self.is_built_in):
            return super().__call__(*data, weights=weights)
        require_arity(self, len(data))
        if not all(isinstance(each, jax.core.Tracer) for each in data):
            arguments = self._arguments(data)
            if encodings_in(arguments):  # Its classes are a fixed list, so it can be derived.
                return super().__call__(*data)
            # With copies, the reference would not be the same trace, and would have to be run.
            pairs = zip(data, arguments, strict=True)
            data = tuple(x if type(x) is np.ndarray and x.dtype == y.dtype else y for x, y in pairs)
        return decoded(self.in_a_trace(data))

    def in_a_trace(self, data: Sample) -> PyTree:
        """Return its value on arrays, in a step that keeps its forms."""
        if tracing_built_ins.value == "plainly" and self.form == "sums":
            return self.evaluate_plainly(jax.tree.map(jnp.asarray, self._arguments(data)))
        leaves, structure = jax.tree.flatten(data)
        count = len(leaves)

        def evaluate(*data: PyTree) -> PyTree:
            arguments, statistic = self._arguments(data), self.bind((), True)
            return engine_for(float_type(arguments)).call(statistic.evaluate, arguments)

        def data_among(operands: Sequence[jax.Array]) -> Sample:
            own = map(jnp.asarray, operands[-count:])
            return self._arguments(jax.tree.unflatten(structure, own))

        def weigh(operands: Sequence[jax.Array], weights: jax.Array) -> PyTree:
            data = data_among(operands)
            return self.bind((), True).weigher(data)([weights.astype(float_type(data))])

        def table(operands: Sequence[jax.Array]) -> tuple[jax.Array, OfSums]:
            return cast(Public, self.bind((), True)).table(data_among(operands))

        callee = Callee(
            key=(self.identity, structure),
            name=self.name,
            count=count,
            has_sums=self.form == "sums",
            by_column=self.by_column,
            jumps=not self.smooth,
            weigh=weigh,
            table=table,
        )
        return call_as(callee, evaluate, data)

    def _arguments(self, data: Sequence[object]) -> Sample:
        return self.read_and_check(data, bool(self.paired)).arguments

    def table(self, data: Sample) -> tuple[jax.Array, OfSums]:
        """Return the table whose column sums it needs, and its value as a function of them."""
        raise Underivable("it is written with weights")

    def __get__(self, instance: object, owner: type | None = None) -> Self:
        """Return itself, as a static method does. By this ``inspect`` knows a function."""
        return self

    def __reduce__(self) -> str | tuple[object, ...]:
        """Pickle a member of ``stats`` by its name, as a function is."""
        is_member = getattr(sys.modules.get(self.__module__), self.name, None) is self
        return self.name if is_member else super().__reduce__()


_PublicT = TypeVar("_PublicT", bound=Public)


def publish(
    statistic: _PublicT,
    summary: str,
    parameters: Mapping[str, str],
    returns: str,
    example: tuple[str, object] | None = None,
    reference: str = "",
) -> _PublicT:
    """Give a statistic a signature and a numpydoc page. ``example`` is arguments and a value."""
    entries = [f"{name} : array_like\n    {text}" for name, text in parameters.items()]
    sections = {
        "Parameters": "\n".join([*entries, f"weights : array_like, optional\n    {_WEIGHTS}"]),
        "Returns": f"float or array\n    {returns}",
        "References": textwrap.fill(reference, 80),
        "Examples": example
        and ">>> import jaxresample as jrs\n"
        f">>> jrs.stats.{statistic.name}({example[0]}).round(3).tolist()\n{example[1]}",
    }
    written = [f"{title}\n{'-' * len(title)}\n{text}" for title, text in sections.items() if text]
    return as_function(statistic, "\n\n".join([summary, *written]), list(parameters))


def as_function(statistic: _PublicT, page: str | None, names: Sequence[str] = ()) -> _PublicT:
    """Give a statistic a function's attributes. ``names`` spell out ``*data``, if it is fixed."""
    data, *options = inspect.signature(statistic.__call__).parameters.values()
    named = [inspect.Parameter(name, data.POSITIONAL_ONLY) for name in names if name[0] != "*"]
    parameters = [each.replace(annotation=each.empty) for each in (*(named or [data]), *options)]
    vars(statistic).update(
        __name__=statistic.name,
        __module__="jaxresample.stats",
        __doc__=page,
        __signature__=inspect.Signature(parameters),
    )
    return statistic


def built_in(
    check: Callable[[str, Sample], None] = lambda name, data: None,
    *,
    smooth: bool,
    sorts: bool = False,
) -> Callable[[Callable[..., PyTree]], "BuiltIn"]:
    """Make a built-in of a JAX function of paired rows. Its docstring is its help page.

    ``check(name, data)`` refuses data that the function cannot use. Unless it is ``smooth``, the
    jackknife warns. The forms in weights and sums are derived, as for a user's function. If it
    ``sorts``, a function that calls it takes it whole, since its compiled sort has no rule.
    """

    def decorate(function: Callable[..., PyTree]) -> BuiltIn:
        names = list(inspect.signature(function).parameters)
        made = (_Sorting if sorts else BuiltIn)(
            function.__name__,
            function,
            arity=len(names),
            paired=True,
            check_data=check,
            smooth=smooth,
        )
        return as_function(made, function.__doc__, names)

    return decorate


@dataclass(frozen=True, eq=False, repr=False)
class BuiltIn(Derived, Public):
    """A plain function that never changes, so that a warm call need not trace it."""

    check_data: Callable[[str, Sample], None] = lambda name, data: None
    smooth: bool = True

    form = "weights"
    is_users = False
    is_one_step = False

    @property
    def identity(self) -> Hashable:
        return self.function

    def identity_on(self, data: Sample, totals: tuple[int, ...] | None = None) -> Hashable:
        return self.identity

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        Statistic.bind(self, args, paired)
        return super().bind(args, paired)

    def check(self, data: Sample) -> None:
        self.check_data(self.name, data)

    def takes_weights_from(self, parts: Sequence[PlannedSample]) -> bool:
        return not all(part.plan.gives_data for part in parts)

    def table(self, data: Sample) -> tuple[jax.Array, OfSums]:
        derivation = self.derivation(data, None, whole=False)
        stages = derivation.sums().stages
        (table,), prepared = stages.once(derivation.inputs)
        return table, lambda sums, total: nan_if_flagged(
            stages.each(prepared, ([sums], [total])), table.dtype
        )

    def weigher(self, data: Sample) -> Weigher:
        if row_count(data) > 1:
            return super().weigher(data)
        # A jaxpr cannot tell one row from a broadcast, so a second row of weight zero is added.
        weigh = super().weigher(jax.tree.map(lambda x: jnp.concatenate([x, x]), data))
        return lambda weights: weigh([jnp.pad(weights[0], (0, 1))])


class _Sorting(BuiltIn):
    is_one_step = True


def require_two_columns(name: str, data: Sample) -> None:
    """Refuse two arguments that `side_by_side` cannot match."""
    x, y = shapes = [getattr(argument, "shape", None) for argument in data]
    if x is None or y is None or (x != y and min(len(x), len(y)) > 1):
        raise ValueError(f"{name} needs two arrays of one shape, or one of them 1-D, not {shapes}.")


def side_by_side(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Broadcast x and y to one shape, repeating a 1-D one for each column of the other."""
    widest = max(x, y, key=jnp.ndim)
    x, y = (jnp.broadcast_to(along_rows(each, widest), widest.shape) for each in (x, y))
    return x, y
