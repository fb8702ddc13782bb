"""A plain function that is written with NumPy or pandas, and traced through stand-ins."""

from dataclasses import dataclass

from jaxresample._base.arrays import PyTree, Sample
from jaxresample._data.static import hiding_static
from jaxresample._numpy.tracing import call_on_stand_ins, nan_if_deferred
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.derived import Derived
from jaxresample._statistics.host import in_numpy


@dataclass(frozen=True, eq=False, repr=False)
class NumPyCode(Derived):
    """A traced copy of the function. Where it gives NaN, the real one recomputes the value."""

    def bind(self, args: tuple[object, ...], paired: bool) -> Statistic:
        """The arguments are NumPy's, as on the host, and so constants of the trace."""
        return super().bind(in_numpy(args), paired)

    def jumps_on_rounding(self, data: Sample) -> bool:
        """NumPy's rounding is its meaning, and a near tie is left to the real function."""
        return False

    def evaluate(self, data: Sample) -> PyTree:
        value, ledger = call_on_stand_ins(lambda *own: self.function(*own, *self.args), data)
        return nan_if_deferred(hiding_static(value), ledger)


def as_numpy_code(statistic: Statistic) -> NumPyCode | None:
    """Return a plain function as `NumPyCode`, unless it takes a key, which may seed NumPy."""
    if type(statistic) is not Derived or statistic.takes_key:
        return None
    return NumPyCode(statistic.name, statistic.function)
