"""Which terms bend, and which products of two earn their columns."""
