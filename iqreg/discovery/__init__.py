"""Causal discovery: every variable of a table as the response in turn."""
