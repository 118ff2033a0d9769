"""Matrices over the coefficients of one support, with the environments' levels eliminated."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats


def invert(matrix: Floats) -> Floats:
    unit = np.sqrt(np.abs(matrix.diagonal())) + 1e-20
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    # A flat direction gets a vast variance, where a pseudo-inverse would give it none.
    values = np.where(np.abs(values) > 1e-14, values, 1e-14)
    return np.asarray((vectors / values) @ vectors.T / np.outer(unit, unit))


class SchurComplement(NamedTuple):
    """A Hessian whose first column has one coefficient per environment, or none has.

    A score s in environment e moves the slopes by ``inverse @ (s[1:] - centres[e] * s[0])``,
    and that level by ``s[0] / masses[e]`` less ``centres[e]`` times the slopes' move.
    """

    masses: Floats  # (environments,), or empty without levels
    centres: Floats  # (environments, slopes)
    matrix: Floats  # (slopes, slopes); without levels the intercept counts as a slope

    @classmethod
    def of_blocks(cls, blocks: Floats, levels: bool) -> "SchurComplement":
        """From each environment's (columns, columns) part."""
        if not levels:
            return cls(np.empty(0), np.empty((0, blocks.shape[1])), blocks.sum(axis=0))
        return cls._of(blocks[:, 0, 0], blocks[:, 0, 1:], blocks[:, 1:, 1:].sum(axis=0))

    @classmethod
    def of_arrow(cls, arrow: Floats, levels: bool) -> "SchurComplement":
        """From the layout of `solve_arrow`."""
        lead = len(arrow) - arrow.shape[1] + 1 if levels else 0
        upper = arrow[lead:, int(levels) :]
        corner = upper + np.triu(upper, 1).T
        if not levels:
            return cls.of_blocks(corner[None], False)
        return cls._of(arrow[:lead, 0], arrow[:lead, 1:], corner)

    @classmethod
    def _of(cls, masses: Floats, cross: Floats, corner: Floats) -> "SchurComplement":
        masses = np.maximum(masses, 1e-40)
        centres = cross / masses[:, None]
        return cls(masses, centres, corner - cross.T @ centres)

    def centring(self, n_env: int) -> Floats:
        """Per environment, the (slopes, columns) matrix that takes a score to the slopes' part."""
        m = len(self.matrix)
        identity = np.broadcast_to(np.eye(m), (n_env, m, m))
        if not len(self.masses):
            return identity
        return np.concatenate([-self.centres[:, :, None], identity], axis=2)
