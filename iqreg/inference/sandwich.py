"""Sandwich covariances of one support, in time and memory linear in the environments."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.core.units import sum_by


def invert(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix, after scaling it to a unit diagonal."""
    unit = np.sqrt(np.abs(matrix.diagonal())) + 1e-20
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    # A flat direction gets a vast variance, where a pseudo-inverse would give it none.
    values = np.where(np.abs(values) > 1e-14, values, 1e-14)
    return np.asarray((vectors / values) @ vectors.T / np.outer(unit, unit))


class SchurComplement(NamedTuple):
    """A Hessian with the environments' intercepts, if it has any, eliminated.

    A score s in environment e moves the slopes by ``inverse @ (s[1:] - centres[e] * s[0])``,
    and that intercept by ``s[0] / diagonal[e]`` less ``centres[e]`` times the slopes' move.
    """

    diagonal: Floats  # (environments,), of the intercepts; empty without them
    centres: Floats  # (environments, slopes)
    matrix: Floats  # (slopes, slopes); a common intercept counts as a slope

    @classmethod
    def of_blocks(cls, blocks: Floats, env_intercepts: bool) -> "SchurComplement":
        """From each environment's (columns, columns) part."""
        if not env_intercepts:
            return cls(np.empty(0), np.empty((0, blocks.shape[1])), blocks.sum(axis=0))
        return cls._of(blocks[:, 0, 0], blocks[:, 0, 1:], blocks[:, 1:, 1:].sum(axis=0))

    @classmethod
    def of_arrow(cls, arrow: Floats, env_intercepts: bool) -> "SchurComplement":
        """From the layout of `solve_arrow`."""
        lead = len(arrow) - arrow.shape[1] + 1 if env_intercepts else 0
        upper = arrow[lead:, int(env_intercepts) :]
        corner = upper + np.triu(upper, 1).T
        if not env_intercepts:
            return cls.of_blocks(corner[None], False)
        return cls._of(arrow[:lead, 0], arrow[:lead, 1:], corner)

    @classmethod
    def _of(cls, diagonal: Floats, cross: Floats, corner: Floats) -> "SchurComplement":
        diagonal = np.maximum(diagonal, 1e-40)
        centres = cross / diagonal[:, None]
        return cls(diagonal, centres, corner - cross.T @ centres)

    def centring(self, n_env: int) -> Floats:
        """Per environment, the (slopes, columns) matrix that takes a score to the slopes' part."""
        m = len(self.matrix)
        identity = np.broadcast_to(np.eye(m), (n_env, m, m))
        if not len(self.diagonal):
            return identity
        return np.concatenate([-self.centres[:, :, None], identity], axis=2)


class Meat(NamedTuple):
    """The covariance of the scores."""

    blocks: Floats  # (environments, columns, columns), if the rows were independent
    cells: Floats | None  # with clusters, (cells, columns): the scores' sums
    design_effect: float = 1.0  # of the scores' mean in an environment


class PartitionedCovariance(NamedTuple):
    """The slopes' covariance, and each intercept's error at fixed slopes."""

    slopes: Floats
    cross: Floats  # (environments, slopes), between that error and the slopes
    intercepts: Floats  # (environments,), its variance
    mean: float  # the variance of its weighted mean
    mean_cross: Floats  # (slopes,), between that mean and the slopes

    @classmethod
    def of_slopes(cls, slopes: Floats) -> "PartitionedCovariance":
        """With a common intercept, or none."""
        return cls(slopes, np.empty((0, len(slopes))), np.empty(0), 0.0, np.zeros(len(slopes)))


class Covariance(NamedTuple):
    """In the data's units, for a coefficient per column and then an intercept per environment.

    Predictions need a root: x' F cancels a large offset in x once, x' F F' x twice.
    """

    root: Floats  # F, such that F F' is the covariance
    own: Floats  # ... but for this further variance of each environment's intercept
    df: float = np.inf  # of the t distribution that estimates over errors follow


def cell_influence(sample: Sample, bread: SchurComplement, sums: Floats) -> tuple[Floats, Floats]:
    """Each cell's influence on the slopes, and on its intercept at fixed slopes."""
    cells, inverse = sample.units.cells, invert(bread.matrix)
    if cells is None or not sample.env_intercepts:
        return sums @ inverse, np.zeros(len(sums))
    centred = sums[:, 1:] - bread.centres[cells.env] * sums[:, :1]
    return centred @ inverse, sums[:, 0] / bread.diagonal[cells.env]


def sandwich(sample: Sample, bread: SchurComplement, meat: Meat) -> PartitionedCovariance:
    """H^-1 V H^-1, for fixed environments and independent rows or clusters."""
    units, omega, diagonal = sample.units, sample.env_weights, bread.diagonal
    own = meat.blocks[:, 0, 0] / diagonal**2 if sample.env_intercepts else diagonal
    if units.cells is None or meat.cells is None:
        inverse, centring = invert(bread.matrix), bread.centring(sample.n_env)
        half = centring @ meat.blocks
        slopes = inverse @ (half @ centring.transpose(0, 2, 1)).sum(axis=0) @ inverse
        if not sample.env_intercepts:
            return PartitionedCovariance.of_slopes(slopes)
        cross = half[:, :, 0] / diagonal[:, None] @ inverse
        return PartitionedCovariance(slopes, cross, own, float(omega**2 @ own), omega @ cross)
    (influence, noise), (_, env, cluster) = cell_influence(sample, bread, meat.cells), units.cells
    influence = units.by_cluster(influence)
    if not sample.env_intercepts:
        return PartitionedCovariance.of_slopes(influence.T @ influence)
    mean = float(np.sum(units.by_cluster(noise * omega[env]) ** 2))
    noise *= np.sqrt(units.n_clusters / max(units.n_clusters - 1, 1))
    cross = sum_by(env, noise[:, None] * influence[cluster], sample.n_env)
    # An intercept absorbs what its clusters share, so few of them would show too little noise.
    own = np.maximum(own * meat.design_effect, np.bincount(env, noise**2))
    return PartitionedCovariance(
        influence.T @ influence, cross, own, max(mean, float(omega**2 @ own)), omega @ cross
    )


def random_intercept_step(
    sample: Sample, blocks: Floats, meat: Meat, sums: Floats, variance: float
) -> tuple[Floats, Floats]:
    """One Newton step to the fit with random intercepts of that variance, and its covariance.

    This is quasi-demeaning: each environment's mean is removed in proportion to its reliability.
    """
    diagonal = np.maximum(blocks[:, :1, :1], 1e-100)
    centres = blocks[:, :, :1] / diagonal
    absorbed = variance / (variance + meat.blocks[:, :1, :1] / diagonal**2)
    centring = np.eye(blocks.shape[1]) - absorbed * centres * np.eye(blocks.shape[1])[0]
    cells = meat.cells
    if sample.units.cells is not None and cells is not None:
        cells = cells - (absorbed * centres)[sample.units.cells.env, :, 0] * cells[:, :1]
    bread = SchurComplement.of_blocks(centring @ blocks, False)
    inverse = invert(bread.matrix)
    noise = sandwich(
        sample, bread, Meat(centring @ meat.blocks @ centring.transpose(0, 2, 1), cells)
    )
    influence = ((1 - absorbed) * diagonal * centres)[:, :, 0] @ inverse
    step = inverse @ np.einsum("eij,ej->i", centring, sums)
    return step, noise.slopes + variance * influence.T @ influence


def in_data_units(
    scaled: Scaled, columns: Ints, bread: SchurComplement, parts: PartitionedCovariance
) -> Covariance:
    sample, p = scaled.sample, scaled.data.n_columns
    unit = np.sqrt(np.abs(parts.slopes.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(parts.slopes / np.outer(unit, unit))
    sizes = np.sqrt(np.maximum(values, 0))
    root, changes = unit[:, None] * vectors * sizes, np.zeros((len(scaled.zeros()), len(columns)))
    if not sample.env_intercepts:
        changes[columns] = root
        return Covariance(scaled.changes_in_units(changes), np.zeros(sample.n_env))
    to_root = vectors / unit[:, None] / np.where(sizes > 1e-7, sizes, np.inf)
    shared, of_mean = parts.cross @ to_root, parts.mean_cross @ to_root
    changes[columns[1:], 1:], changes[p:, 1:] = root, shared - bread.centres @ root
    changes = scaled.changes_in_units(changes)
    scale = scaled.y_scale * scaled.data.factor[sample.intercept]
    changes[sample.intercept, 1:] += scale * (of_mean - sample.env_weights @ shared)
    changes[sample.intercept, 0] = scale * np.sqrt(max(parts.mean - of_mean @ of_mean, 0))
    return Covariance(
        changes, scale**2 * np.maximum(parts.intercepts - np.sum(shared**2, axis=1), 0)
    )
