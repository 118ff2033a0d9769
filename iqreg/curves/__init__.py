"""Selection of natural cubic splines and pairwise products of the terms."""
