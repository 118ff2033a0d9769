"""Which way the arrows point, going by the laws of all columns. It knows no quantile."""
