"""Plans turn a replicate's token, a key or a rank, into rows, weights or simulated data."""
