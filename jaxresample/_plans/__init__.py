"""Plans turn a replicate's key, or its number, into rows, weights or column sums.

`base` has the interface. `bits`, `indices`, `variates` and `sums` have the draws behind the plans.
"""
