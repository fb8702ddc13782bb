"""One file for each scheme: a study's design, as a choice of plan for the data."""
