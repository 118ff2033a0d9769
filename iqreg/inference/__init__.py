"""Covariances, the invariance test and resampling."""
