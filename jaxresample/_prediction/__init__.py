"""Cross-validation and the bootstrap of prediction error, with their results."""
