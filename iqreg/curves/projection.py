"""Weighted least-squares projection on an intercept and slopes per environment.

An effect of y has a different slope in each environment. If its range differs too, those lines can
resemble one curve. So splines and products are tested on the residuals of this projection.
"""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample

_ROWS_PER_COEFFICIENT = 8  # an environment with fewer shares the common slopes


def systematic_sample(sample: Sample, size: int) -> Sample:
    """About ``size`` rows: every k-th in the order of y, within each environment."""
    if (step := -(-len(sample.y) // size)) == 1:
        return sample
    parts = []
    for rows in map(sample.rows, range(sample.n_env)):
        order = np.argsort(y := sample.y[rows])
        if not np.diff(y[order]).all():  # ties must not leave the choice to the order of the rows
            order = np.lexsort((sample.x[:, rows].sum(axis=0), y))
        parts.append(rows.start + order[min(step, len(order)) // 2 :: step])
    return sample.take(np.concatenate(parts))


def _orthonormal_basis(z: Floats, squares: Floats) -> Floats:
    """Of the rows of z, omitting those negligible beside their original sums of ``squares``."""
    z = z[np.einsum("ai,ai->a", z, z) > 1e-10 * squares]
    root = inverse_roots((z @ z.T)[None])[0]
    return np.asarray(root[root.any(axis=1)] @ z)


class Projection:
    """It acts on vectors already multiplied by ``sqrt_w``, the square roots of the row weights."""

    def __init__(self, sample: Sample, columns: Ints) -> None:
        self.sample = sample
        self.sqrt_w = np.sqrt(sample.mass)
        self.y_spread = sample.robust_sd(sample.y)
        self._env_bases: list[tuple[slice, Floats]] = []
        self._common_basis = np.empty((0, len(sample.y)))
        x = (sample.x[columns] - (sample.x[columns] @ sample.mass)[:, None]) * self.sqrt_w
        squares = np.einsum("ai,ai->a", x, x)
        x = self.residual(x)
        large = sample.sizes >= _ROWS_PER_COEFFICIENT * (len(columns) + 1)
        for rows in map(sample.rows, np.flatnonzero(large).tolist()):
            self._env_bases.append((rows, _orthonormal_basis(x[:, rows], squares)))
        self._common_basis = _orthonormal_basis(self.residual(x), squares)
        n_slopes = len(self._common_basis) + sum(len(basis) for _, basis in self._env_bases)
        self.residual_df_share = max(1 - (sample.n_env + n_slopes) / len(sample.y), 0.1)

    def partial_out(self, z: Floats, x: Floats) -> Floats:
        """The residuals of z regressed on the single vector x, within each environment."""
        starts, sizes = self.sample.starts[:-1], self.sample.sizes
        squares = np.add.reduceat(x**2, starts)
        squares[squares < 1e-12 * squares.max(initial=1e-100)] = np.inf
        slopes = np.add.reduceat(z * x, starts, axis=-1) / squares
        return np.asarray(z - np.repeat(slopes, sizes, axis=-1) * x)

    def residual(self, z: Floats) -> Floats:
        """(I - P) z, for a vector or for each row of a matrix."""
        z = self.partial_out(z, self.sqrt_w)
        for rows, basis in self._env_bases:
            z[..., rows] -= (z[..., rows] @ basis.T) @ basis
        if len(self._common_basis):
            z -= (z @ self._common_basis.T) @ self._common_basis
        return z
