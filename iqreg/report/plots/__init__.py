"""Matplotlib figures. They draw the tables that results hand them, and compute nothing."""
