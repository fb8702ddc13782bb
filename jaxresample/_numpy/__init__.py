"""Traces NumPy and pandas code, by handing it stand-ins that answer with JAX.

`np.log(x[x > 0]).mean()` goes like this:

1. `tracing.call_on_stand_ins` wraps the tracer of x in an `arrays.Array`.
2. NumPy hands `>` and `log` back to that object, which looks them up in `ufuncs`.
3. ``x[mask]`` is a `values.Value` that keeps every row, and the mask.
4. `mean` is listed in `reductions`, and counts only the rows of the mask. `functions` has the rest.

Two things make that safe. Whatever is not listed is *refused*, and the function stays on the host.
Wherever NumPy might raise or answer otherwise, as for the maximum of no rows, a rule *defers*: that
replicate becomes NaN, and the real function recomputes it. `values.Ledger` records both.
"""
