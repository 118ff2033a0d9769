"""Structure learning for linear Gaussian DAGs whose mechanisms may differ by environment."""
