"""What the reader sees: summaries and plots of plain tables, with no statistics."""
