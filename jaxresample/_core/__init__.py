"""What every method shares: inspect the statistic, choose a strategy, and run it."""
