"""Summaries and plots of plain tables. Nothing here computes a statistic."""
