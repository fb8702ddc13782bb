"""What the results of all families share: summaries, tables, plots and storage."""
