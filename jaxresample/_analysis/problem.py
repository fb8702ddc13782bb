"""A checked statistic and its data, ready to be resampled by any plan."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxresample._analysis.call import Call
from jaxresample._analysis.fallback import evaluate_anywhere
from jaxresample._arrays import Array, Sample, is_traced, namespace
from jaxresample._draws import bits
from jaxresample._engine import Engine, Job
from jaxresample._engine.memory import require_room
from jaxresample._errors import warn
from jaxresample._inputs.arguments import engine_for
from jaxresample._inputs.data import Data
from jaxresample._plans.base import Part, Plan
from jaxresample._plans.deletion import LeaveOneOut, Unchanged
from jaxresample._results.layout import Layout
from jaxresample._statistics.base import HOW_TO_WEIGHT, Statistic
from jaxresample._statistics.reading import on_host

_MOST_COLUMNS_IN_TITLE = 6


@dataclass(frozen=True)
class Problem:
    call: Call
    statistic: Statistic
    data: Data
    on_device: Data
    engine: Engine
    layout: Layout
    estimate: Array
    seed: Array

    @classmethod
    def create(cls, call: Call, data: Data, seed: Array = None, widen: bool = False) -> "Problem":
        """Evaluate the statistic once. ``widen`` moves concrete float32 data to float64."""
        engine = engine_for(
            np.float64 if widen else data.dtype, call.batch_size, call.progress, call.devices
        )
        data = data.in_float64() if widen and not engine.traced else data
        on_device = replace(data, arguments=engine.put(data.arguments))
        unbound = call.read_statistic()
        statistic = unbound.bind(_traceable(call.args, engine), data.paired)
        statistic.check(data.arguments)

        def hosted() -> Statistic:
            return on_host(unbound).bind(call.args, data.paired)

        value, used_host = evaluate_anywhere(
            engine,
            statistic.name,
            None if statistic.finish else statistic.evaluate,
            on_device.arguments,
            lambda: hosted().evaluate(data.arguments),
            ", or wrap it in jrs.on_host to accept this",
            statistic.identity,
        )
        layout = replace(
            Layout.of(value),
            title=_title(statistic.name, data.columns),
            names=statistic.component_names(data.columns),
            grid=statistic.grid,
        )
        if used_host:
            call, statistic = replace(call, statistic=on_host(unbound)), hosted()
        estimate = layout.flatten(value, on_device.dtype if engine.traced else np.float64)
        if engine.traced:
            estimate = jax.numpy.asarray(estimate)
        return cls(call, statistic, data, on_device, engine, layout, estimate, seed)

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.on_device.dtype).eps)

    def in_float64(self) -> "Problem":
        """The same problem at the precision that small differences need, if the host allows."""
        if self.engine.traced or self.data.dtype == np.float64:
            return self
        return Problem.create(self.call, self.data, self.seed, widen=True)

    def part(self, sample: Sample, plan: Plan, **options: Any) -> Part:
        return Part(sample, plan, self.engine.placement, **options)

    def keys(self, sample: int) -> Callable[[Array], Array]:
        return keys_for(self.seed, sample)

    def job(
        self,
        parts: Callable[["Problem"], Sequence[Part]],
        design: Hashable = None,
        centred: bool = False,
    ) -> Job:
        """Compile the statistic over ``parts``; if ``centred``, less the estimate.

        ``design`` names the parts, if that name and the data's shapes determine them.
        """
        finish, identity = self.statistic.finish, self.statistic.identity
        dtype, centre = self.on_device.dtype, self.estimate if centred else None

        def build(arguments: Sample, seed: Array, centre: Array) -> Callable[[Array], Any]:
            traced = replace(self, on_device=replace(self.data, arguments=arguments), seed=seed)
            route = self.statistic.route(parts(traced))
            return route if finish else lambda number: flat(route(number), dtype, centre)

        def flat(value: Any, dtype: Any, centre: Array) -> Array:
            vector = self.layout.flatten(value, dtype)
            return vector if centre is None else vector - centre.astype(dtype)

        return self.engine.prepare(
            build,
            self.on_device.arguments,
            self.seed,
            centre if centre is None else centre.astype(dtype),
            finish=finish and (lambda drawn: flat(finish(drawn), np.float64, centre)),
            name=identity and design and (identity, design, self.data.paired),
        )

    def varying_one(self, varied: int, plan: Plan, **options: Any) -> list[Part]:
        """Parts that apply ``plan`` to one sample, and leave the others as they are."""
        return [
            self.part(sample, plan, **options) if at == varied else self.part(sample, Unchanged())
            for at, sample in enumerate(self.on_device.samples)
        ]

    def vary_one_sample(self, sample: int, plan: Plan, count: int, **token: Any) -> Array:
        """Run ``count`` replicates of a plan for one sample, a number that its size fixes."""
        design = ("jackknife", sample) if isinstance(plan, LeaveOneOut) else None
        job = self.job(lambda traced: traced.varying_one(sample, plan, **token), design)
        return job.run(range(count), snug=True)

    def require_room(self, count: int, remedy: str) -> None:
        require_room(count, self.layout.size, remedy)

    def require_weights(self, method: str, derivatives: bool) -> None:
        if not self.statistic.has_weights:
            raise TypeError(
                f"{method} gives rows weights, and {self.statistic.name} is a plain function. "
                + HOW_TO_WEIGHT
            )
        if derivatives and self.statistic.finish:
            raise TypeError(
                f"{method} differentiates the statistic, so it must be written with jax.numpy. "
                "For code that runs on the host, use jrs.positive_jackknife."
            )

    def report_failures(self, failed: Any, total: int, remedy: str = "") -> None:
        """Warn once of replicates that are left out of the summaries."""
        if is_traced(self.estimate, failed):
            return
        if not np.isfinite(self.estimate).all():
            # With nan_policy="propagate" the caller expects this.
            if all(namespace(x).isfinite(x).all() for x in jax.tree.leaves(self.data.arguments)):
                warn(
                    f"{self.statistic.name} is NaN or infinite on the sample itself, so it has no "
                    "summaries. Look for a constant column or a division by zero."
                )
        elif failed:
            warn(
                f"{failed:,} of {total:,} replicates failed ({failed / total:.2%}): the statistic "
                f"was not finite on them. They are left out, and counted in n_failed.{remedy}"
            )

    def report_unusable(self, values: Array, name: str) -> None:
        """Warn of values that cannot be left out, and so make the result NaN."""
        self.report_failures(0, 1)
        if not is_traced(values) and (np.isfinite(self.estimate) & ~np.isfinite(values)).any():
            warn(f"{name} are not all finite, so neither is the result. Use jrs.bootstrap.")


def keys_for(seed: Array, sample: int) -> Callable[[Array], Array]:
    return lambda number: bits.replicate_key(seed, number, sample)


def _traceable(args: tuple[Any, ...], engine: Engine) -> tuple[Any, ...]:
    """Floats and arrays become arguments of the compiled code; ints and the rest stay static."""

    def put(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
        if is_array:
            return engine.put(np.array(leaf, leaf.dtype.newbyteorder("=")))
        return engine.put(leaf) if isinstance(leaf, float | np.floating) else leaf

    return jax.tree.map(put, args)


def _title(name: str, columns: Sequence[tuple[str, ...]]) -> str:
    names = [column for argument in columns for column in argument]
    if len(names) > _MOST_COLUMNS_IN_TITLE:
        names[_MOST_COLUMNS_IN_TITLE:] = ["..."]
    return f"{name}({', '.join(names)})" if names else name
