"""From a plain function to its weights form and its sums form, by interpreting its jaxpr.

A resample holds row i of the sample w[i] times. The *weights form* computes the function's value
on that resample from the sample and w. The *sums form* needs only ``w @ table``, for a table that
is made once. For ``x.std()`` on 100 rows:

1. `steps` flattens the jaxpr: ``m = sum(x) / 100; d = x - m; sqrt(sum(d * d) / 100)``.
2. `tags` follows the rows through the steps, by each primitive's rule in `rules`. They lie along
   axis 0 of x and d, and both sums reduce them. ``cumsum(x)`` would be refused here.
3. `sizes` compares traces at other sizes, and finds that each 100 is the total weight, n.
4. `interpreter` runs the steps again, with one of two tables of rules:

   - `weights` turns each ``sum(v)`` into ``sum(w * v)``.
   - `sums` carries d as the polynomial ``x - m``, so that ``sum(d * d)`` becomes
     ``sum(w * x**2) - 2 * m * sum(w * x) + n * m**2``. Its table has the columns x and x**2.

`derivation.Derivation` takes these steps and caches the forms. What cannot be derived raises
`steps.Underivable`, which names the user's line. To support a new primitive, start in `rules`.
"""
