"""The best form of a call's statistic on its data, and what bars a better one."""

from jaxresample._analysis.call import Call
from jaxresample._analysis.problem import Problem
from jaxresample._errors import withheld_warnings


def best_form(call: Call, labels: tuple[str, ...] = ()) -> tuple[str, str | None]:
    with withheld_warnings() as said:
        problem = Problem.create(call, call.read(least_rows=1, labels=labels))
    with problem.engine.precision():
        form, reason = problem.statistic.best_form(problem.on_device.arguments)
    untraceable = (each.partition(", so it runs")[0] for each in said if "cannot trace" in each)
    return form, next(untraceable, reason)
