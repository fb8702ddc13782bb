"""The arguments that the entry points share, and the rules for pairing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxresample._inputs.arguments import optional_flag
from jaxresample._inputs.data import Data, read_data
from jaxresample._statistics.base import Statistic
from jaxresample._statistics.reading import as_statistic


@dataclass(frozen=True)
class Call:
    """As the user gave them, not yet checked."""

    statistic: Any
    data: Sequence[Any]
    paired: bool | None
    args: Any
    nan_policy: str
    batch_size: int | None
    progress: bool | None
    devices: Any
    traces: dict = field(default_factory=dict, kw_only=True)
    """Of a plain function, which cannot change while the call lasts."""

    def read(
        self,
        required: tuple[str, bool] | None = None,
        usual: bool | None = None,
        least_rows: int = 2,
    ) -> Data:
        """Check the data. ``required`` is a design's name and the pairing that it implies."""
        statistic = self.read_statistic()
        if self.data:
            statistic.require_arity(len(self.data))
        paired = len(self.data) < 2 or self._pairing(statistic, required, usual)
        return read_data(self.data, paired, self.nan_policy, least_rows=least_rows)

    def read_statistic(self) -> Statistic:
        if not isinstance(self.args, tuple):
            raise TypeError("args must be a tuple. For one value, write args=(value,).")
        return as_statistic(self.statistic, with_args=bool(self.args))

    def _pairing(
        self, statistic: Statistic, required: tuple[str, bool] | None, usual: bool | None
    ) -> bool:
        stated = optional_flag("paired", self.paired)
        claims = [(f"paired={stated}", stated), (statistic.name, statistic.paired), required]
        names = {claim[1]: claim[0] for claim in claims if claim and claim[1] is not None}
        if len(names) == 2:
            raise ValueError(
                f"{names[True]} means that the data arguments share their rows, but {names[False]} "
                "means that they are independent samples. Change one of them."
            )
        for choice in (*names, statistic.usually_paired, usual):
            if choice is not None:
                return choice
        raise TypeError(
            f"There are {len(self.data)} data arguments, so say how they relate: paired=True if "
            "their rows belong together, or paired=False for independent samples."
        )
