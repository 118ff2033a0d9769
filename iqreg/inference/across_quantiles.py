"""The Wald test that a term's coefficients are the same at several quantiles."""

from collections.abc import Sequence

import numpy as np

from iqreg._typing import Floats
from iqreg.inference.assessment import Assessment
from iqreg.inference.blocks import Eliminated, invert
from iqreg.inference.sandwich import sum_by


def _leverages(found: Assessment, own: Sequence[int]) -> Floats:
    """(rows, columns): how far each row's score moves the coefficients of the ``own`` columns."""
    sample, columns = found.sample, found.columns
    bread = Eliminated.of_blocks(found.density.blocks, sample.levels)
    slopes = columns[int(sample.levels) :].tolist()
    moves = invert(bread.matrix)[[slopes.index(j) for j in own]] @ bread.centring(sample.n_env)
    leverage = np.empty((len(sample.y), len(own)))
    for e, rows, block in found.scaled.blocks(columns):
        leverage[rows] = (moves[e] @ block).T
    return leverage * sample.mass[:, None]


def equal_across(fits: Sequence[Assessment], own: Sequence[int]) -> tuple[float, int]:
    """The statistic and its degrees of freedom, from fits of one set at several quantiles.

    The rows' influences give the joint covariance.
    """
    sample, width = fits[0].sample, len(own)
    estimates = np.concatenate([found.beta[list(own)] for found in fits])
    leverage = np.hstack([_leverages(found, own) for found in fits])
    scores = np.array([found.fit.scores for found in fits])
    if (groups := sample.groups) is None:
        products = (scores * sample.mass) @ scores.T
        covariance = leverage.T @ leverage * np.kron(products, np.ones((width, width)))
    else:
        totals = sum_by(
            groups, leverage * np.repeat(scores.T, width, axis=1), int(groups.max()) + 1
        )
        covariance = totals.T @ totals
    contrast = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(width))
    difference = contrast @ estimates
    solution, _, rank, _ = np.linalg.lstsq(
        contrast @ covariance @ contrast.T, difference, rcond=None
    )
    return float(difference @ solution), int(rank)
