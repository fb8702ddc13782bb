"""Tracing, replaying and rewriting what a function computes."""
