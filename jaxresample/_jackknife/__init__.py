"""The jackknife and the influence methods, with their results."""
