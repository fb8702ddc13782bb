"""A checked statistic and its data, ready to be resampled by any plan."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._analysis.call import Call, traceable
from jaxresample._analysis.fallback import evaluate_anywhere, is_about_types
from jaxresample._analysis.padding import OnLeadingRows, Padding
from jaxresample._arrays import Array, Sample, Tree, float_type, is_traced, namespace, take
from jaxresample._derive.forms import Outline
from jaxresample._draws import bits
from jaxresample._engine import Engine, Job, is_tracing
from jaxresample._engine.memory import require_room
from jaxresample._engine.recheck import Rechecked
from jaxresample._errors import warn
from jaxresample._inputs.arguments import engine_for
from jaxresample._inputs.data import Data
from jaxresample._plans.base import Part, Plan
from jaxresample._plans.deletion import LeaveOneOut, Unchanged
from jaxresample._plans.padded import Drawn, padded
from jaxresample._results.layout import Layout
from jaxresample._statistics.base import Fit, Route, Statistic, Unsure
from jaxresample._statistics.derived import Derived
from jaxresample._statistics.reading import on_host

_MOST_COLUMNS_IN_TITLE = 6


class View(NamedTuple):
    """What a program takes from a problem, and how it sees the problem while it is traced."""

    identity: Hashable
    inputs: Tree
    problem: Callable[[Tree], "Problem"]
    filled: float = 1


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
    epsilon: float
    """The rounding unit of the data or of the statistic's value, whichever is coarser."""
    padding: Padding | None = None
    replicates: int = 0
    """How many the method will run on a plan that can be padded."""
    plans: Tree = None
    """While a padded job is traced, its plans."""

    @classmethod
    def create(
        cls,
        call: Call,
        data: Data,
        seed: Array = None,
        widen: bool = False,
        replicates: int = 0,
        pooled: bool = False,
    ) -> "Problem":
        """Evaluate the statistic once. ``widen`` moves concrete float32 data to float64.

        A statistic that works in float32 alone gets float32, as it would from JAX itself.
        """
        wanted = data.in_float64() if widen and not is_tracing() else data
        try:
            return cls._evaluated(call, wanted, seed, replicates, pooled)
        except Exception as error:
            rounds = data.dtype == np.float32 or not jax.config.read("jax_enable_x64")
            if is_tracing() or wanted.dtype == np.float32 or not (rounds and is_about_types(error)):
                raise
            try:
                problem = cls._evaluated(call, data.in_float32(), seed, replicates, pooled)
            except Exception:
                raise error from None
        if data.blurs_in_float32():
            warn(
                f"{problem.statistic.name} works in float32 alone, which blurs the data. Subtract "
                "a typical value from them, or give the statistic float64 arrays."
            )
        return problem

    @classmethod
    def _evaluated(
        cls, call: Call, data: Data, seed: Array, replicates: int, pooled: bool
    ) -> "Problem":
        engine = engine_for(data.dtype, call.batch_size, call.progress, call.devices)
        unbound = call.read_statistic()
        statistic = unbound.bind(traceable(call.args, engine), data.paired)
        if isinstance(statistic, Derived):
            statistic = replace(statistic, traced=engine.traced, traces=call.traces)
        statistic.check(data.arguments)
        padding, value, used_host = None, None, False
        if not (engine.traced or data.untraceable):
            with engine.precision():
                engine = replace(engine, eager=not statistic.minds_rounding(data.arguments))
                padding = (
                    Padding.choose(statistic, data, replicates, pooled) if replicates else None
                )
            value = padding and padding.estimate(engine)
        if value is None:
            padding = None
        on_device = data if padding else replace(data, arguments=engine.put(data.arguments))

        def hosted() -> Statistic:
            return on_host(unbound).bind(call.args, data.paired)

        value, used_host = (
            (value, False)
            if padding
            else evaluate_anywhere(
                engine,
                statistic.name,
                None if statistic.finish else statistic.evaluate,
                on_device.arguments,
                lambda: hosted().evaluate(data.arguments),
                ", or wrap it in jrs.on_host to accept this",
                None
                if data.untraceable
                else engine.precision()(statistic.identity_on)(on_device.arguments),
                data.untraceable,
            )
        )
        layout = layout_of(value, statistic, data.columns)
        if used_host:
            call, statistic = replace(call, statistic=on_host(unbound)), hosted()
            engine = replace(engine, eager=True)
        estimate = layout.flatten(value, on_device.dtype if engine.traced else np.float64)
        if engine.traced:
            estimate = jnp.asarray(estimate)
        types = [on_device.dtype, *(leaf.dtype for leaf in jax.tree.leaves(value))]
        epsilon = max(float(jnp.finfo(x).eps) for x in types if jnp.issubdtype(x, jnp.floating))
        return cls(
            call,
            statistic,
            data,
            on_device,
            engine,
            layout,
            estimate,
            seed,
            epsilon,
            padding,
            replicates,
        )

    def identity(self, totals: tuple[int, ...] | None = None) -> Hashable:
        with self.engine.precision():
            return self.statistic.identity_on(self.on_device.arguments, totals)

    def flat_statistic(self, arguments: Sample) -> Array:
        return self.layout.flatten(self.statistic.evaluate(arguments), float_type(arguments))

    def value_on(self, arguments: Sample) -> Array:
        """The flat statistic on other data."""
        if self.statistic.finish:
            return self.engine.precision()(self.flat_statistic)(arguments)
        value = self.engine.fetch(self.engine.call(self.statistic.evaluate, arguments))
        return self.layout.flatten(value, np.float64)

    def try_on(self, arguments: Sample) -> None:
        """Raise whatever the statistic would on data of this shape."""
        if self.statistic.finish:
            self.value_on(arguments)
        else:
            self.engine.trace(self.flat_statistic, arguments)

    @functools.cached_property
    def outline(self) -> Outline | None:
        """Of a plain function that is known to treat all its rows alike."""
        if not isinstance(self.statistic, Derived) or self.statistic.has_weights:
            return None
        with self.engine.precision():
            return self.statistic.outline(self.on_device.arguments)

    @functools.cached_property
    def has_linear_jackknife(self) -> bool:
        with self.engine.precision():
            return self.statistic.has_linear_jackknife(self.on_device.arguments)

    @functools.cached_property
    def captured(self) -> list[Array]:
        """The arrays that a traced statistic captures, or has as args."""
        graph, constants, _ = self.engine.trace(self.statistic.evaluate, self.on_device.arguments)
        return [*constants, *graph.inner_constants()]

    def in_float64(self) -> "Problem":
        """The same problem at the precision that small differences need, if the host allows."""
        if self.engine.traced or self.data.dtype == np.float64:
            return self
        return Problem.create(self.call, self.data, self.seed, True, self.replicates)

    def require_same(self, estimate: Array, spread: Array) -> None:
        """Refuse later work on a result if the statistic now gives another ``estimate``."""
        if is_traced(estimate, self.estimate):
            return
        scale = np.abs(estimate) + np.nan_to_num(np.abs(spread))
        with np.errstate(invalid="ignore"):
            if (np.abs(estimate - self.estimate) > self.epsilon**0.5 * scale).any():
                raise ValueError(
                    "The statistic has changed since this result. Run bootstrap again."
                )

    def part(self, sample: Sample, plan: Plan, **options: Any) -> Part:
        return Part(sample, plan, self.engine.placement, **options)

    def keys(self, sample: int) -> Callable[[Array], Array]:
        return keys_for(self.seed, sample)

    def job(
        self,
        parts: Callable[["Problem"], Sequence[Part]],
        design: Hashable = None,
        centred: bool = False,
        hint: str = "",
        totals: tuple[int, ...] | None = None,
        view: View | None = None,
    ) -> Job | Rechecked:
        """Compile the statistic over ``parts``; if ``centred``, less the estimate.

        ``design`` names the parts, if that name and the data's shapes determine them.
        ``totals`` are then the resamples' sizes, unless they are the samples' own.
        ``hint`` is what to suggest if a statistic on the host raises. A padded ``view``
        takes the place of both.
        """
        finish, view = self.statistic.finish, view or self._unpadded(bool(design), totals)
        dtype, centre = self.on_device.dtype, self.estimate if centred else None

        def flat(value: Any, dtype: Any, centre: Array) -> Array:
            vector = self.layout.flatten(value, dtype)
            return vector if centre is None else vector - centre.astype(dtype)

        def prepared(careful: bool, numbers: Array = None) -> Job:
            def build(inputs: Tree, seed: Array, centre: Array, numbers: Array) -> Route:
                traced = replace(view.problem(inputs), seed=seed)
                statistic = traced.statistic
                route = (statistic.careful_route if careful else statistic.route)(parts(traced))
                if finish:
                    return route

                def replicate(at: Array) -> Tree:
                    vector = flat(
                        route(at if numbers is None else take(numbers, at)), dtype, centre
                    )
                    # A job's shapes are cached with it, so they tell which kind of route it has.
                    return (vector,) if isinstance(route, Unsure) else vector

                return replicate

            return self.engine.prepare(
                build,
                view.inputs,
                self.seed,
                centre if centre is None else centre.astype(dtype),
                numbers,
                finish=finish and (lambda drawn: flat(finish(drawn), np.float64, centre)),
                name=view.identity and (view.identity, design, self.data.paired, careful),
                hint=hint,
            )

        job = prepared(careful=False)
        if view.filled < 1:
            job = replace(job, filled=view.filled)
        if finish or not isinstance(job.shapes, tuple):
            return job
        # A built-in that is NaN on the sample means it. A plain function has rows to ask.
        watched = namespace(self.estimate).isfinite(self.estimate) | (
            self.statistic.identity is None
        )
        return Rechecked(
            replace(job, shapes=job.shapes[0]), functools.partial(prepared, True), watched
        )

    def padded(
        self, plans: Tree, totals: Sequence[int | None] = (), pooled: bool = False
    ) -> View | None:
        """The problem on padded samples, if the statistic allows for resamples of ``totals``."""
        if (padding := self.padding) is None:
            return None
        fit: Fit | None = padding.fit
        if pooled or (totals and tuple(totals) != self.data.sizes):
            capacity = padding.capacity * (len(totals) if pooled else 1)
            with self.engine.precision():
                fit = self.statistic.fit(self.data.arguments, capacity, totals, pooled)
        if fit is None:
            return None

        def problem(inputs: Tree) -> Problem:
            arguments, sizes, values, plans = inputs
            statistic = OnLeadingRows(fit.bind(values), sizes)
            return replace(self._on(arguments), statistic=statistic, plans=plans)

        ends_early = isinstance(plans, list) and type(plans[0]) is Drawn and padding.cheap
        filled = max(self.data.sizes) / padding.capacity if ends_early else 1
        inputs = padding.arguments, padding.sizes, fit.values, plans
        return View(fit.identity and ("padded", fit.identity), inputs, problem, filled)

    def padded_for(self, plans: Sequence[Plan]) -> View | None:
        """The same, with the twins of one plan for each sample."""
        if self.padding is None:
            return None
        sized = list(zip(plans, self.data.sizes, strict=True))
        twins = [padded(plan, rows, self.padding.capacity) for plan, rows in sized]
        return self.padded(twins, [x.total(rows) for x, rows in sized]) if all(twins) else None

    def view(self) -> View:
        """For work on the samples as they are."""
        return self.padded(None) or self._unpadded(True, None)

    def _unpadded(self, named: bool, totals: tuple[int, ...] | None) -> View:
        return View(self.identity(totals) if named else None, self.on_device.arguments, self._on)

    def _on(self, arguments: Sample) -> "Problem":
        return replace(self, on_device=replace(self.data, arguments=arguments), padding=None)

    def varying_one(self, varied: int, plan: Plan, **options: Any) -> list[Part]:
        """Parts that apply ``plan`` to one sample, and leave the others as they are."""
        plans = self.plans or self.plans_varying(varied, plan)
        return [
            self.part(sample, plans[at], **(options if at == varied else {}))
            for at, sample in enumerate(self.on_device.samples)
        ]

    def plans_varying(self, varied: int, plan: Plan) -> list[Plan]:
        return [plan if at == varied else Unchanged() for at in range(len(self.data.sizes))]

    def vary_one_sample(self, sample: int, plan: Plan, count: int, **token: Any) -> Array:
        """Run ``count`` replicates of a plan for one sample, a number that its size fixes."""
        design = ("jackknife", sample) if isinstance(plan, LeaveOneOut) else None
        totals = tuple(size - (at == sample) for at, size in enumerate(self.data.sizes))
        hint = "It had rows left out. Have the statistic return NaN where it is not defined."
        view = self.padded_for(self.plans_varying(sample, plan))
        try:
            job = self.job(
                lambda p: p.varying_one(sample, plan, **token), design, False, hint, totals, view
            )
        except (TypeError, ValueError) as error:
            if not self.statistic.finish and any(
                self.data.sizes[sample] in x.shape for x in self.captured
            ):
                error.add_note(
                    "jaxresample: an array with one value a row is captured or in args, so it "
                    "loses no rows. Pass it as data, with paired=True."
                )
            raise
        return job.run(
            range(count), snug=True, most=self.padding.capacity if view and self.padding else 0
        )

    def require_room(self, count: int, remedy: str) -> None:
        require_room(count, self.layout.size, remedy)

    def require_weights(self, method: str, derivatives: bool) -> None:
        statistic, arguments = self.statistic, self.on_device.arguments
        if not (statistic.has_weights or self.outline):
            with self.engine.precision():
                raise statistic.lacks_weights(statistic.best_form(arguments)[1])
        if derivatives and self.statistic.finish:
            raise TypeError(
                f"{method} differentiates the statistic, so it must be written with jax.numpy. "
                "For code that runs on the host, use jrs.positive_jackknife."
            )

    def report_failures(
        self, failed: Any, total: int, remedy: str = "", ranked: Array = None
    ) -> None:
        """Warn once of replicates that are left out. Intervals come from those ``ranked``."""
        if is_traced(self.estimate, failed):
            return
        if not np.isfinite(self.estimate).all():
            # With nan_policy="propagate" the caller expects this.
            if self.data.is_finite():
                warn(
                    f"{self.statistic.name} is NaN or infinite on the sample itself, so it has no "
                    "summaries. Look for a constant column, a division by zero, or labels that "
                    "are separated or have a class too many."
                )
        elif failed:
            infinite = ranked is not None and np.isinf(ranked).any()
            kept = " Infinite ones keep their rank in the quantiles of an interval." * bool(
                infinite
            )
            warn(
                f"{failed:,} of {total:,} replicates failed ({failed / total:.2%}): the statistic "
                "was not finite on them. They are left out of the summaries, and counted in "
                f"n_failed.{kept} {remedy}".strip()
            )

    def report_unusable(self, values: Array, name: str) -> None:
        """Warn of values that cannot be left out, and so make the result NaN."""
        self.report_failures(0, 1)
        if not is_traced(values) and (np.isfinite(self.estimate) & ~np.isfinite(values)).any():
            warn(f"{name} are not all finite, so neither is the result. Use jrs.bootstrap.")


def keys_for(seed: Array, sample: int) -> Callable[[Array], Array]:
    return lambda number: bits.replicate_key(seed, number, sample)


def layout_of(value: Tree, statistic: Statistic, columns: Sequence[tuple[str, ...]]) -> Layout:
    return replace(
        Layout.of(value),
        title=_title(statistic.name, columns),
        names=statistic.component_names(columns),
        grid=statistic.grid,
    )


def _title(name: str, columns: Sequence[tuple[str, ...]]) -> str:
    names = [column for argument in columns for column in argument]
    if len(names) > _MOST_COLUMNS_IN_TITLE:
        names[_MOST_COLUMNS_IN_TITLE:] = ["..."]
    return f"{name}({', '.join(names)})" if names else name
