"""Fits, tests and standard errors for one given set of terms. It knows no estimator."""
