"""Kernels, the objective and its solvers. Arrays only; the only place with Numba."""
