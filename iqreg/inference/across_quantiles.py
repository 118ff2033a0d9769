"""The joint covariance of fits at several quantiles, and Wald tests across them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, fdtrc

from iqreg._typing import Floats
from iqreg.core.units import Units
from iqreg.inference.blocks import SchurComplement, invert
from iqreg.inference.covariance import left_out_moves
from iqreg.inference.submodels import Submodel


def _places(found: Submodel, own: Sequence[int]) -> list[int]:
    slopes = found.columns[int(found.sample.env_intercepts) :].tolist()
    return [slopes.index(j) for j in own]


def _leverages(found: Submodel, own: Sequence[int]) -> Floats:
    """(rows, columns): how far each row's score moves the coefficients of the ``own`` columns."""
    sample = found.sample
    bread = SchurComplement.of_blocks(found.density.blocks, sample.env_intercepts)
    moves = invert(bread.matrix)[_places(found, own)] @ bread.centring(sample.n_env)
    leverage = np.empty((len(sample.y), len(own)))
    for e, rows, block in found.scaled.blocks(found.columns):
        leverage[rows] = (moves[e] @ block).T
    return leverage * sample.mass[:, None]


def joint_covariance(fits: Sequence[Submodel], own: Sequence[int], units: Units) -> Floats:
    """Of the ``own`` columns' coefficients, in the solver's units, quantile by quantile."""
    width, mass = len(own), fits[0].sample.mass
    leverage = np.hstack([_leverages(found, own) for found in fits])
    scores = np.array([found.fit.scores for found in fits])
    if units.cells is None and not units.between:
        products = np.kron((scores * mass) @ scores.T, np.ones((width, width)))
        return np.asarray(leverage.T @ leverage * products)
    cells = units.by_cell(leverage * np.repeat(scores.T, width, axis=1))
    if not units.between:
        moves = units.by_cluster(cells)
        return moves.T @ moves
    moves = np.hstack(
        [
            left_out_moves(f.scaled, f.columns, f.density.blocks, f.fit.scores)[:, _places(f, own)]
            for f in fits
        ]
    )
    return moves.T @ moves + units.shared(cells)


def wald(estimates: Floats, covariance: Floats, units: Units) -> tuple[float, int]:
    """The chi-squared that has the p-value of Hotelling's test, and its degrees of freedom."""
    unit = np.sqrt(covariance.diagonal()) + 1e-150
    correlation = covariance / np.outer(unit, unit)
    solution, _, rank, _ = np.linalg.lstsq(correlation, estimates / unit, rcond=1e-10)
    value, df, n = float(estimates / unit @ solution), int(rank), units.count
    if not df:
        return 0.0, 0
    spare = max(n - df, 1)
    pvalue = fdtrc(df, spare, value * spare / (df * (n - 1)))
    return float(chdtri(df, pvalue)) if pvalue > 1e-250 else value, df


def equal_across(fits: Sequence[Submodel], own: Sequence[int], units: Units) -> tuple[float, int]:
    """Test that the ``own`` columns have the same coefficients in fits at several quantiles."""
    own = [j for j in own if j in fits[0].columns]
    if not own:
        return 0.0, 0
    estimates = np.concatenate([found.fit.beta[own] for found in fits])
    contrast = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(len(own)))
    covariance = contrast @ joint_covariance(fits, own, units) @ contrast.T
    return wald(contrast @ estimates, covariance, units)
