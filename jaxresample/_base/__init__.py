"""Errors, warnings and array helpers, which every folder uses."""
