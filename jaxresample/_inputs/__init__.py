"""Turns what users pass into checked values, or into an error that names the fix."""
