"""Which set is chosen, with what coefficients and cautions."""
