"""The comparison can fail. Faults are planted at the public names, so that the inside can move."""

import dataclasses
import types
import warnings

import jax
import numpy as np
import pytest

import jaxresample as jrs
from tests.differential import cases, designs, functions, tables, verdicts


def case_of(method, mode=None, body="x.mean()", x="normal", n=12, options=None, **changes):
    design = next(each for each in designs.DESIGNS if each.method == method)
    function = functions.Function(f"def f(x):\n    return {body}", "f", ("x",), "jax")
    if method == "permutation_test":
        design = next(each for each in designs.DESIGNS if each.options == "kind='paired'")
    table = tables.random_table(np.random.default_rng(0), n, x, "normal", "int64")
    if options and "nan_policy" in options:
        table["x"][3] = np.nan
    plain = cases.Case(
        0, design, function, "arrays", [table], {}, "fresh", False, False, {}, False, False, mode
    )
    return dataclasses.replace(plain, options=options or {}, **changes)


def in_float32(call, f, x, **options):
    return call(f, x.astype(np.float32).astype(float), **options)


def one_replicate_off(call, f, x, **options):
    result = call(f, x, **options)
    replicates = np.r_[result.replicates[:-1], result.estimate]
    return types.SimpleNamespace(estimate=result.estimate, replicates=replicates)


def behind_another_warning(call, f, x, **options):
    warnings.warn("There are only 6 clusters.", jrs.ResampleWarning, stacklevel=1)
    return call(f, x[::-1], **options)


def raw_error(call, f, x, **options):
    return call(f, x.reshape(7, -1), **options)


def missing_as_zero(call, f, x, **options):
    return call(f, np.nan_to_num(x), **options)


def another_divisor_in_silence(call, f, x, **options):
    with warnings.catch_warnings(action="ignore"):
        return call(f, x.to_numpy(), **options)


def ties_left_out(call, f, x, **options):
    result = call(f, x, **options)
    numbers = {"estimate": result.estimate, "replicates": result.replicates}
    return types.SimpleNamespace(**numbers, pvalue=np.mean(result.replicates > result.estimate))


def influence_too_large(call, f, x, **options):
    result = call(f, x, **options)
    return types.SimpleNamespace(estimate=result.estimate, influence=result.influence * 1.001)


def part_of_the_gradient_lost(call, f, x, **options):
    if isinstance(x, jax.Array):
        x = 0.999 * x + 0.001 * jax.lax.stop_gradient(x)
    return call(f, x, **options)


def other_rows_when_traced(call, f, x, **options):
    return call(f, x[::-1] if isinstance(x, jax.Array) else x, **options)


def other_rows_on_a_gpu(call, f, x, **options):
    order = jax.lax.platform_dependent(cpu=lambda: 1, default=lambda: -1)
    return call(f, x[:: int(order)], **options)


FAULTS = {
    in_float32: case_of("bootstrap"),
    one_replicate_off: case_of("bootstrap"),
    behind_another_warning: case_of("bootstrap"),
    raw_error: case_of("jackknife"),
    missing_as_zero: case_of("bootstrap", options={"nan_policy": "omit"}),
    another_divisor_in_silence: case_of("jackknife", body="x.std()", container="pandas Series"),
    ties_left_out: case_of("permutation_test", x="whole", n=5, options={"alternative": "greater"}),
    influence_too_large: case_of("infinitesimal_jackknife", body="x.var()"),
    part_of_the_gradient_lost: case_of("jackknife", "grad"),
    other_rows_when_traced: case_of("jackknife", "jit in float32"),
    other_rows_on_a_gpu: case_of("jackknife", "gpu"),
}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    case = FAULTS[fault]
    call = getattr(jrs, case.design.method)
    monkeypatch.setattr(jrs, case.design.method, lambda *given, **rest: fault(call, *given, **rest))
    verdict = verdicts.check(case)[-1]
    assert verdict.mode == (case.mode or "eager")
    assert verdict.outcome == ("crashed" if fault is raw_error else "wrong")


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
def test_its_case_passes_without_the_fault(fault):
    found = verdicts.check(FAULTS[fault])
    assert all(each.outcome not in verdicts.UNWANTED for each in found)


def test_seeds_reach_every_design_mode_and_dialect():
    generated = list(map(cases.generate, range(1000)))
    assert {each.design for each in generated} == set(designs.DESIGNS)
    assert {each.mode for each in generated} == {None, "gpu", "float32", *cases.TRACED}
    assert len({each.function.dialect for each in generated}) == 5
    assert all(str(each) == str(cases.generate(each.seed)) for each in generated[:50])
