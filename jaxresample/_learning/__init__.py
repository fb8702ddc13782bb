"""Models, losses and splits: what prediction error is measured on."""
