"""Statistics. Each owns its fast routes, behind `Statistic.route`."""
