"""Hypothesis tests: by permutation, by the bootstrap, by the wild bootstrap, and Student's t."""
