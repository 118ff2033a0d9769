"""Causal discovery on all variables of a table, by a DAG score or by nodewise regressions."""
