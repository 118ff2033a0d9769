"""Least squares in which each environment has its own lines.

An effect of y has another slope in each environment. If its range differs too, one curve can pass
for all of those lines. So a shape must show within the environments, beyond their own lines.
"""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample

_ROWS_PER_LINE = 8  # an environment with fewer has its own level, and the common slopes


def some_rows(sample: Sample, most: int) -> Sample:
    """About ``most`` rows, spread evenly over y in each environment."""
    if (step := -(-len(sample.y) // most)) == 1:
        return sample
    parts = []
    for rows in map(sample.rows, range(sample.n_env)):
        order = np.argsort(y := sample.y[rows])
        if not np.diff(y[order]).all():  # ties must not leave the choice to the order of the rows
            order = np.lexsort((sample.x[:, rows].sum(axis=0), y))
        parts.append(rows.start + order[min(step, len(order)) // 2 :: step])
    return sample.take(np.concatenate(parts))


def _orthonormal(z: Floats, sizes: Floats) -> Floats:
    """A basis of the rows of z, without those that are nothing beside their former ``sizes``."""
    z = z[np.einsum("ai,ai->a", z, z) > 1e-10 * sizes]
    root = inverse_roots((z @ z.T)[None])[0]
    return np.asarray(root[root.any(axis=1)] @ z)


class Space:
    """Vectors here are multiplied by the root of their rows' mass."""

    def __init__(self, sample: Sample, columns: Ints, own_lines: bool = True) -> None:
        self.sample, self.root = sample, np.sqrt(sample.mass)
        self.y_spread = sample.spread(sample.y)
        self._own: list[tuple[slice, Floats]] = []
        self._common = np.empty((0, len(sample.y)))
        lines = (sample.x[columns] - (sample.x[columns] @ sample.mass)[:, None]) * self.root
        sizes, lines = np.einsum("ai,ai->a", lines, lines), self.residual(lines)
        large = own_lines & (sample.sizes >= _ROWS_PER_LINE * (len(columns) + 1))
        for rows in map(sample.rows, np.flatnonzero(large).tolist()):
            self._own.append((rows, _orthonormal(lines[:, rows], sizes)))
        self._common = _orthonormal(self.residual(lines), sizes)
        fitted = sample.n_env + len(self._common) + sum(len(basis) for _, basis in self._own)
        self.spare = max(1 - fitted / len(sample.y), 0.1)  # the share of the rows left over

    def less_each(self, z: Floats, line: Floats) -> Floats:
        """z less its multiple of one vector, fitted in each environment."""
        starts, sizes = self.sample.starts[:-1], self.sample.sizes
        squares = np.add.reduceat(line**2, starts)
        squares[squares < 1e-12 * squares.max(initial=1e-100)] = np.inf
        slopes = np.add.reduceat(z * line, starts, axis=-1) / squares
        return np.asarray(z - np.repeat(slopes, sizes, axis=-1) * line)

    def residual(self, z: Floats) -> Floats:
        """Of one vector, or of several rows."""
        z = self.less_each(z, self.root)
        for rows, basis in self._own:
            z[..., rows] -= (z[..., rows] @ basis.T) @ basis
        if len(self._common):
            z -= (z @ self._common.T) @ self._common
        return z
