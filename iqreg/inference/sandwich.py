"""Sandwich covariances of one support, in time and memory linear in the environments."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.inference.blocks import Eliminated, invert


class Meat(NamedTuple):
    """The covariance of the scores."""

    blocks: Floats  # (environments, columns, columns), if the rows were independent
    cells: Floats | None  # with clusters, (cells, columns): the scores' sums


class Parts(NamedTuple):
    """The slopes' covariance, and the noise that each level has of its own."""

    slopes: Floats
    cross: Floats  # (environments, slopes), between that noise and the slopes
    own: Floats  # (environments,), its variance
    mean: float  # the variance of its weighted mean


class Covariance(NamedTuple):
    """In the data's units, for a coefficient per column and then a level per environment.

    Predictions need a root: x' F cancels a large offset in x once, x' F F' x twice.
    """

    root: Floats  # F, such that F F' is the covariance
    own: Floats  # ... but for this further variance of each level
    df: float = np.inf  # of the t distribution that estimates over errors follow


def sum_by(codes: Ints, values: Floats, n: int) -> Floats:
    """Add up the rows of ``values`` that share a code."""
    rows = np.arange(len(codes))
    return np.asarray(csr_array((np.ones(len(rows)), (codes, rows)), (n, len(rows))) @ values)


def parts(sample: Sample, bread: Eliminated, meat: Meat) -> Parts:
    inverse, n_env, cells = invert(bread.matrix), sample.n_env, sample.cells
    centring, masses = bread.centring(n_env), bread.masses
    own = meat.blocks[:, 0, 0] / masses**2 if sample.levels else masses
    cross = bread.centres
    mean: Any = 0.0
    if cells is None or meat.cells is None:
        half = centring @ meat.blocks
        middle = (half @ centring.transpose(0, 2, 1)).sum(axis=0)
        if sample.levels:
            cross, mean = half[:, :, 0] / masses[:, None], sample.env_weights**2 @ own
        return Parts(inverse @ middle @ inverse, cross @ inverse, own, float(mean))
    scores, n = meat.cells * np.sqrt(sample.n_groups / max(sample.n_groups - 1, 1)), sample.n_groups
    if not sample.levels:
        moves = sum_by(cells.cluster, scores, n) @ inverse
        return Parts(moves.T @ moves, cross, own, 0.0)
    centred = scores[:, 1:] - bread.centres[cells.env] * scores[:, :1]
    moves, noise = sum_by(cells.cluster, centred, n) @ inverse, scores[:, 0] / masses[cells.env]
    cross = sum_by(cells.env, noise[:, None] * moves[cells.cluster], n_env)
    # A level absorbs what its clusters share, so few of them would show too little noise.
    own = np.maximum(own, np.bincount(cells.env, noise**2))
    mean = np.sum(np.bincount(cells.cluster, noise * sample.env_weights[cells.env]) ** 2)
    return Parts(moves.T @ moves, cross, own, float(max(mean, sample.env_weights**2 @ own)))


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
    if sample.cells is not None and cells is not None:
        cells = cells - (absorbed * centres)[sample.cells.env, :, 0] * cells[:, :1]
    bread = Eliminated.of_blocks(centring @ blocks, False)
    inverse = invert(bread.matrix)
    noise = parts(sample, bread, Meat(centring @ meat.blocks @ centring.transpose(0, 2, 1), cells))
    moves = ((1 - absorbed) * masses * centres)[:, :, 0] @ inverse
    return inverse @ np.einsum(
        "eij,ej->i", centring, sums
    ), noise.slopes + variance * moves.T @ moves


def in_units(scaled: Scaled, columns: Ints, bread: Eliminated, found: Parts) -> Covariance:
    sample, p = scaled.sample, scaled.data.n_columns
    unit = np.sqrt(np.abs(found.slopes.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(found.slopes / np.outer(unit, unit))
    sizes = np.sqrt(np.maximum(values, 0))
    root, changes = unit[:, None] * vectors * sizes, np.zeros((len(scaled.zeros()), len(columns)))
    if not sample.levels:
        changes[columns] = root
        return Covariance(scaled.changes_in_units(changes), np.zeros(sample.n_env))
    shared = (found.cross / unit) @ vectors / np.where(sizes > 1e-7, sizes, np.inf)
    changes[columns[1:], 1:], changes[p:, 1:] = root, shared - bread.centres @ root
    changes = scaled.changes_in_units(changes)
    scale = scaled.y_scale * scaled.data.factor[sample.intercept]
    rest = found.mean - np.sum((sample.env_weights @ shared) ** 2)
    changes[sample.intercept, 0] = scale * np.sqrt(max(rest, 0))
    return Covariance(changes, scale**2 * np.maximum(found.own - np.sum(shared**2, axis=1), 0))
