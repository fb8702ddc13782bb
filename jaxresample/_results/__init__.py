"""Results hold replicates and summarise them, with NumPy on the host or JAX under a trace."""
