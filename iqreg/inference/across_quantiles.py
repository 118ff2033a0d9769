"""The joint covariance of fits at several quantiles, and tests across them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, fdtrc, ndtr, ndtri, owens_t

from iqreg._typing import Floats
from iqreg.core.units import Units
from iqreg.inference.covariance import jackknife_influence
from iqreg.inference.sandwich import SchurComplement, invert
from iqreg.inference.submodels import Submodel


def _places(fit: Submodel, columns: Sequence[int]) -> list[int]:
    return [fit.slopes.tolist().index(j) for j in columns]


def _influence_weights(fit: Submodel, columns: Sequence[int]) -> Floats:
    """(rows, columns): each row's influence on the coefficients, per unit of its score."""
    sample = fit.sample
    bread = SchurComplement.of_blocks(fit.density().blocks, sample.env_intercepts)
    influence = invert(bread.matrix)[_places(fit, columns)] @ bread.centring(sample.n_env)
    leverage = np.empty((len(sample.y), len(columns)))
    for e, rows, block in fit.scaled.blocks(fit.columns):
        leverage[rows] = (influence[e] @ block).T
    return leverage * sample.mass[:, None]


def joint_covariance(fits: Sequence[Submodel], columns: Sequence[int], units: Units) -> Floats:
    """Of the columns' coefficients, in the solver's units, quantile by quantile."""
    width, mass = len(columns), fits[0].sample.mass
    leverage = np.hstack([_influence_weights(fit, columns) for fit in fits])
    scores = np.array([fit.solution().scores for fit in fits])
    if units.cells is None and not units.between:
        products = np.kron((scores * mass) @ scores.T, np.ones((width, width)))
        return np.asarray(leverage.T @ leverage * products)
    cells = units.by_cell(leverage * np.repeat(scores.T, width, axis=1))
    if not units.between:
        influence = units.by_cluster(cells)
        return influence.T @ influence
    parts = []
    for fit, own in zip(fits, scores, strict=True):
        jackknife = jackknife_influence(fit.scaled, fit.columns, fit.density().blocks, own)
        parts.append(jackknife[:, _places(fit, columns)])
    influence = np.hstack(parts)
    return influence.T @ influence + units.cross_covariance(cells)


def hotelling(estimates: Floats, covariance: Floats, units: Units) -> tuple[float, int]:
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


def test_equal_slopes(
    fits: Sequence[Submodel], columns: Sequence[int], units: Units
) -> tuple[float, int]:
    """Test that the columns have the same coefficients in fits at several quantiles."""
    columns = [j for j in columns if j in fits[0].columns]
    if not columns:
        return 0.0, 0
    estimates = np.concatenate([fit.beta[columns] for fit in fits])
    contrast = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(len(columns)))
    covariance = contrast @ joint_covariance(fits, columns, units) @ contrast.T
    return hotelling(contrast @ estimates, covariance, units)


def bridge_correlation(taus: Floats) -> Floats:
    """Of estimates at several quantiles from independent rows: that of a Brownian bridge."""
    covariance = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    return np.asarray(covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())))


def hunter_pvalue(pvalue: float, taus: Floats) -> float:
    """The chance that the least of the quantiles' two-sided p-values is this small.

    It is the bound of Hunter (1976), which adds the chance of a new crossing at each further
    quantile. A site effect that its quantiles share makes it conservative.
    """
    z, near = -ndtri(pvalue / 2), bridge_correlation(taus).diagonal(1)
    return float(
        np.minimum(2 * ndtr(-z) + 4 * owens_t(z, np.sqrt((1 - near) / (1 + near))).sum(), 1)
    )


def band_level(alpha: float, taus: Floats) -> float:
    """The pointwise level of a simultaneous band over the quantiles."""
    from scipy.optimize import brentq

    if len(taus) == 1:
        return alpha
    return float(brentq(lambda p: hunter_pvalue(p, taus) - alpha, alpha / (2 * len(taus)), alpha))


def simes(pvalues: Floats) -> float:
    """Simes's p-value of the global null, for independent or positively dependent tests."""
    known = np.sort(pvalues[~np.isnan(pvalues)])
    return float(min(known * len(known) / np.arange(1, len(known) + 1), default=np.nan))
