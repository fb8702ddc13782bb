"""From a plain function to its weights form and its sums form, by reading its jaxpr."""
