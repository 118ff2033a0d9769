"""Sandwich covariances of one support, in time and memory linear in the environments."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.core.units import sum_by
from iqreg.inference.blocks import SchurComplement, invert


class Meat(NamedTuple):
    """The covariance of the scores."""

    blocks: Floats  # (environments, columns, columns), if the rows were independent
    cells: Floats | None  # with clusters, (cells, columns): the scores' sums
    design_effect: float = 1.0  # of the scores' mean in an environment


class PartitionedCovariance(NamedTuple):
    """The slopes' covariance, and the noise that each level has of its own."""

    slopes: Floats
    cross: Floats  # (environments, slopes), between that noise and the slopes
    own: Floats  # (environments,), its variance
    mean: float  # the variance of its weighted mean
    mean_cross: Floats  # (slopes,), between that mean and the slopes

    @classmethod
    def of_slopes(cls, slopes: Floats) -> "PartitionedCovariance":
        """If there are no levels."""
        return cls(slopes, np.empty((0, len(slopes))), np.empty(0), 0.0, np.zeros(len(slopes)))


class Covariance(NamedTuple):
    """In the data's units, for a coefficient per column and then a level per environment.

    Predictions need a root: x' F cancels a large offset in x once, x' F F' x twice.
    """

    root: Floats  # F, such that F F' is the covariance
    own: Floats  # ... but for this further variance of each level
    df: float = np.inf  # of the t distribution that estimates over errors follow


def cell_moves(sample: Sample, bread: SchurComplement, sums: Floats) -> tuple[Floats, Floats]:
    """How far each cell's scores move the slopes; and, apart from that, its own level."""
    cells, inverse = sample.units.cells, invert(bread.matrix)
    if cells is None or not sample.env_intercepts:
        return sums @ inverse, np.zeros(len(sums))
    centred = sums[:, 1:] - bread.centres[cells.env] * sums[:, :1]
    return centred @ inverse, sums[:, 0] / bread.masses[cells.env]


def parts(sample: Sample, bread: SchurComplement, meat: Meat) -> PartitionedCovariance:
    """If the environments are given, and the rows or clusters are drawn."""
    units, omega, masses = sample.units, sample.env_weights, bread.masses
    own = meat.blocks[:, 0, 0] / masses**2 if sample.env_intercepts else masses
    if units.cells is None or meat.cells is None:
        inverse, centring = invert(bread.matrix), bread.centring(sample.n_env)
        half = centring @ meat.blocks
        slopes = inverse @ (half @ centring.transpose(0, 2, 1)).sum(axis=0) @ inverse
        if not sample.env_intercepts:
            return PartitionedCovariance.of_slopes(slopes)
        cross = half[:, :, 0] / masses[:, None] @ inverse
        return PartitionedCovariance(slopes, cross, own, float(omega**2 @ own), omega @ cross)
    (moves, noise), (_, env, cluster) = cell_moves(sample, bread, meat.cells), units.cells
    moves = units.by_cluster(moves)
    if not sample.env_intercepts:
        return PartitionedCovariance.of_slopes(moves.T @ moves)
    mean = float(np.sum(units.by_cluster(noise * omega[env]) ** 2))
    noise *= np.sqrt(units.n_clusters / max(units.n_clusters - 1, 1))
    cross = sum_by(env, noise[:, None] * moves[cluster], sample.n_env)
    # A level absorbs what its clusters share, so few of them would show too little noise.
    own = np.maximum(own * meat.design_effect, np.bincount(env, noise**2))
    return PartitionedCovariance(
        moves.T @ moves, cross, own, max(mean, float(omega**2 @ own)), omega @ cross
    )


def with_random_levels(
    sample: Sample, blocks: Floats, meat: Meat, sums: Floats, variance: float
) -> tuple[Floats, Floats]:
    """One Newton step to the fit with random intercepts of that variance, and its covariance.

    Each environment's level is absorbed as far as it stands clear of its own noise.
    """
    masses = np.maximum(blocks[:, :1, :1], 1e-100)
    centres = blocks[:, :, :1] / masses
    absorbed = variance / (variance + meat.blocks[:, :1, :1] / masses**2)
    centring = np.eye(blocks.shape[1]) - absorbed * centres * np.eye(blocks.shape[1])[0]
    cells = meat.cells
    if sample.units.cells is not None and cells is not None:
        cells = cells - (absorbed * centres)[sample.units.cells.env, :, 0] * cells[:, :1]
    bread = SchurComplement.of_blocks(centring @ blocks, False)
    inverse = invert(bread.matrix)
    noise = parts(sample, bread, Meat(centring @ meat.blocks @ centring.transpose(0, 2, 1), cells))
    moves = ((1 - absorbed) * masses * centres)[:, :, 0] @ inverse
    return inverse @ np.einsum(
        "eij,ej->i", centring, sums
    ), noise.slopes + variance * moves.T @ moves


def in_units(
    scaled: Scaled, columns: Ints, bread: SchurComplement, found: PartitionedCovariance
) -> Covariance:
    sample, p = scaled.sample, scaled.data.n_columns
    unit = np.sqrt(np.abs(found.slopes.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(found.slopes / np.outer(unit, unit))
    sizes = np.sqrt(np.maximum(values, 0))
    root, changes = unit[:, None] * vectors * sizes, np.zeros((len(scaled.zeros()), len(columns)))
    if not sample.env_intercepts:
        changes[columns] = root
        return Covariance(scaled.changes_in_units(changes), np.zeros(sample.n_env))
    to_root = vectors / unit[:, None] / np.where(sizes > 1e-7, sizes, np.inf)
    shared, of_mean = found.cross @ to_root, found.mean_cross @ to_root
    changes[columns[1:], 1:], changes[p:, 1:] = root, shared - bread.centres @ root
    changes = scaled.changes_in_units(changes)
    scale = scaled.y_scale * scaled.data.factor[sample.intercept]
    changes[sample.intercept, 1:] += scale * (of_mean - sample.env_weights @ shared)
    changes[sample.intercept, 0] = scale * np.sqrt(max(found.mean - of_mean @ of_mean, 0))
    return Covariance(changes, scale**2 * np.maximum(found.own - np.sum(shared**2, axis=1), 0))
