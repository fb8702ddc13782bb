"""Schemes say how a study's design is resampled, by choosing a plan for the data."""
