"""What the data say about one given set of terms. It knows no estimator."""
