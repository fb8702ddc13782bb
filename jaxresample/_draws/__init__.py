"""Random bits, indices and variates, and the loops that sum drawn rows."""
