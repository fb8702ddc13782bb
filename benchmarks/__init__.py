"""Measurements behind docs/performance.md and the coverage and size tables."""
