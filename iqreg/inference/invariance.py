"""The test that one coefficient vector sets the moments to zero in every environment.

    T = min over b of sum_e (g_e - J_e b)' V_e^-1 (g_e - J_e b)

g_e holds environment e's moments of the exact fit's scores, J_e their Jacobian and V_e their
covariance for independent rows. The scores are little more than signs, so neither the size
nor the shape of the noise matters, as in the rank-score tests of Gutenbrunner, Jurečková,
Koenker and Portnoy (1993).

With many rows in each environment T is chi-squared, with sum_e rank(V_e) less the number of
coefficients as its degrees of freedom. Small environments, far quantiles and clusters change
its mean and variance. Both are computed, and T is mapped to the chi-squared of equal p-value.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import whitening_by_environment
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import QuantileFit
from iqreg.core.quantiles import median_absolute
from iqreg.core.rows import (
    cell_sums,
    first_moments,
    huber_weights,
    leverages,
    line_minimum,
    second_moments,
)
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.inference.covariance import (
    env_score_variances,
    row_score_variances,
    squared_weight_moments,
)
from iqreg.inference.density import Density, normal_density

# A set is ruled out below this p-value. At 5%, one true set in twenty would be, and the
# set that then takes its place has usually lost a cause.
LEVEL = 0.001
_CLEAR = 5.0  # times its mean: a share of T beyond this is nearly all signal


@dataclass(frozen=True)
class ChiSquared:
    """A test statistic that is a sum over the environments."""

    value: float
    df: int
    shares: Floats  # each environment's part of the value

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.value)) if self.df > 0 else np.nan

    @property
    def dispersion(self) -> float:
        """The statistic over its degrees of freedom if the test rejects; else 1."""
        return self.value / self.df if self.pvalue <= LEVEL else 1.0


@dataclass(frozen=True)
class InvarianceTest:
    """The test, and the gaps between each environment's own fit and the pooled one.

    Gaps are in the solver's units.
    """

    test: ChiSquared
    gaps: Floats  # by environment: the mean square, less its `noise_gaps`, so some are negative
    noise_gaps: Floats  # their expectation under invariance
    drift_ratio: float  # D^2 / s^2: the mean gap over the residual variance, for normal noise
    drift_ratio_sd: float  # its standard deviation under invariance
    by_column: Floats  # each coefficient's heterogeneity statistic over its degrees of freedom


def _independent_variance(
    sample: Sample, tau: float, ranks: Floats, squares: Floats, df: int
) -> float:
    """The variance of T, given each environment's sum of squared leverages.

    It is that of a quadratic form in scores with their own kurtosis. With intercepts, the
    scores are in effect permuted within each environment (Box and Watson, 1962).
    """
    kurtosis, variances = 1 / (tau * (1 - tau)) - 6, 2 * ranks
    if sample.env_intercepts:
        m, q = sample.effective_sizes, ranks
        squares = squares - (2 * q + 1) / m - q * (q + 2) * (m - 1) / (m * (m + 1))
        variances = variances * np.maximum(m - 1 - q, 0) / (m + 1)
    left = df / ranks.sum()
    return max(float(left * variances.sum() + left**2 * kurtosis * squares.sum()), 0.5 * df)


def _variance_ratio(scaled: Scaled, tau: float, scores: Floats, leverage: Floats) -> float:
    """The scores' variance over what T assumes, weighted by leverage."""
    sample, variances = scaled.sample, scaled.response.score_variances(scores, tau)
    assumed = np.full(sample.n_env, tau * (1 - tau))
    if sample.env_intercepts:  # the mean in each environment is allowed for already
        leverage = leverage - sample.weights**2 * sample.per_row(sample.effective_sizes)
        assumed = sample.env_sums(sample.weights * variances)
    if (total := assumed @ sample.env_sums(leverage)) <= 0:
        return 1.0
    return float(np.clip(np.sum(leverage * variances) / total, 0.05, 2))


def _as_chi_squared(value: float, mean: float, variance: float, df: int) -> float:
    """The chi-squared(df) with the p-value that ``value`` has in the gamma of those moments."""
    shape = 2 * mean**2 / max(variance, 1e-6 * mean**2 / df)
    if (pvalue := chdtrc(shape, value * shape / mean)) > 1e-250:
        return float(chdtri(df, pvalue))
    own, wanted = 2 / (9 * shape), 2 / (9 * df)  # Wilson and Hilferty's cube root
    return float(df * (1 - wanted + (np.cbrt(value / mean) - 1 + own) * np.sqrt(wanted / own)) ** 3)


def _shares(whiten: Floats, basis: Floats, moments: Floats) -> tuple[Floats, Floats]:
    """The whitened moments that no common coefficients explain, and their parts of T."""
    left = np.einsum("eij,ej->ei", whiten, moments)
    left -= (basis @ (left.ravel() @ basis)).reshape(left.shape)
    return left, np.sum(left**2, axis=1)


def _far_tail_shares(sample: Sample, tau: float, fit: QuantileFit) -> Floats:
    """A Wald statistic for each environment whose rows all lie far towards the other tail.

    At tau = 0.1, an environment that is raised by any amount only loses its tenth of rows under
    the fit, which scores can barely show. So its own quantile is set against its own error. That
    error is doubled, as few rows lie behind it.
    """
    shares, side = np.zeros(sample.n_env), np.sign(0.5 - tau)
    if not side or sample.env_intercepts or sample.intercept < 0:
        return shares
    tail, r = min(tau, 1 - tau), side * fit.residuals
    beyond, means = (sample.env_sums(sample.weights * v) for v in (r < 0, r))
    for e in np.flatnonzero((beyond < tail / 2) & (means > 2 * np.median(np.abs(means)))).tolist():
        own, low, high = (sample.env_quantiles(r, level, [e])[0] for level in (tail, 0.25, 0.75))
        spread, n = max((high - low) / 1.349, median_absolute(r)), sample.units.sizes[e]
        shares[e] = n * (own * normal_density(tau) / (2 * spread)) ** 2 / max(tail, 1 / n)
    return shares


def test_invariance(
    scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit, density: Density
) -> InvarianceTest:
    """Test a set of columns, given its pooled fit."""
    sample, data, units, k = scaled.sample, scaled.data, scaled.sample.units, len(columns)
    nothing = np.zeros(sample.n_env)
    untestable = InvarianceTest(
        ChiSquared(0.0, 0, nothing), nothing, nothing, 0.0, 0.0, np.zeros(k)
    )
    if k == sample.env_intercepts or units.whole_environments:
        return untestable
    plain, mask = whitening_by_environment(scaled, columns)
    leverage = leverages(data, columns, plain)
    w, jacobian = data.w, density.model_blocks / data.omega[:, None, None]
    if (shrink := huber_weights(data, columns, leverage, mask)) is None:
        roots = inverse_roots(mask * squared_weight_moments(scaled, columns))
    else:
        w = w * shrink
        roots = inverse_roots(mask * second_moments(data, columns, w**2))
        jacobian = second_moments(data, columns, w * density.rows)
    if shrink is None and sample.uniform:  # the same roots, but for a factor
        leverage *= w
    else:
        leverage = leverages(data, columns, roots) * w**2
    ranks = np.count_nonzero(roots.diagonal(axis1=1, axis2=2), axis=1) - float(
        sample.env_intercepts
    )
    if (df := int(ranks.sum()) - k + sample.env_intercepts) <= 0:
        return untestable
    variances = env_score_variances(sample, fit.scores, tau)
    whiten = roots / np.sqrt(variances)[:, None, None]
    jacobian = whiten @ jacobian
    if sample.env_intercepts:  # each intercept absorbs one direction of its environment's moments
        axis = jacobian[:, :, :1] / np.linalg.norm(jacobian[:, :, :1], axis=1, keepdims=True)
        rest = np.eye(k) - axis * axis.transpose(0, 2, 1)
        whiten, jacobian = rest @ whiten, rest @ jacobian[:, :, 1:]
    basis = np.linalg.qr(jacobian.reshape(sample.n_env * k, -1))[0]
    moments = first_moments(data, columns, w * fit.scores)
    left, shares = _shares(whiten, basis, moments)
    shares = np.maximum(shares, _far_tail_shares(sample, tau, fit))
    expected = np.maximum(ranks - np.sum(basis.reshape(sample.n_env, -1) ** 2, axis=1), 0)
    if (cells := units.cells) is None:
        squares = sample.env_sums(leverage**2)
        mean, variance = float(df), _independent_variance(sample, tau, ranks, squares, df)
        ratio = _variance_ratio(scaled, tau, fit.scores, leverage)
        mean, variance, expected = ratio * mean, ratio**2 * variance, ratio * expected
    else:
        # Squared scores shrink just when an environment has too few rows beyond the fit, so
        # they are scaled to their variance under invariance.
        wanted = variances
        if not sample.env_intercepts:
            wanted = sample.env_sums(sample.weights * row_score_variances(scaled, fit.scores, tau))
        ratios = wanted / (sample.env_sums(sample.weights * fit.scores**2) + 1e-12)
        if sample.env_intercepts:
            counts = units.per_env
            ratios *= (1 - 1 / sample.effective_sizes) * counts / np.maximum(counts - 1, 1)
        sums = cell_sums(data, columns, w * fit.scores, cells.of_row, len(cells.env))
        scores = np.einsum("cij,cj->ci", (whiten * np.sqrt(ratios)[:, None, None])[cells.env], sums)
        mean, variance = units.quadratic_form(scores, basis)
        if mean <= 0:
            return untestable
        expected *= mean / df
    value = _as_chi_squared(float(shares.sum()), mean, variance, df)
    test = ChiSquared(value, df, shares * value / (shares.sum() or 1.0))
    sizes = np.sum(whiten**2, axis=1)
    varies = sizes > 1e-12 * sizes.max(axis=0)
    along = np.einsum("eij,ei->ej", whiten, left) ** 2 / np.where(varies, sizes, np.inf)
    by_column = along.sum(axis=0) * df / mean / np.maximum(varies.sum(axis=0) - 1, 1)

    # To first order the mean square gap is linear in T. Scores saturate, so a gap
    # that stands clear of the noise is measured directly.
    gap_per_unit = variances / (
        sample.effective_sizes * sample.env_sums(data.w * density.rows) ** 2
    )
    noise_gaps = gap_per_unit * expected
    normal = normal_density(tau) * float(np.mean(density.information))
    unit = data.omega * variances / (sample.effective_sizes * normal**2)
    relative = unit @ (shares - expected)
    noise = np.sqrt(variance * unit**2 @ expected / expected.sum())
    for e in np.flatnonzero(shares > _CLEAR * (expected + 2)).tolist():
        step = roots[e].T @ roots[e] @ moments[e]
        gap_per_unit[e] = line_minimum(data, columns, fit.residuals, tau, e, step) / shares[e]
    return InvarianceTest(
        test,
        gap_per_unit * (shares - expected),
        noise_gaps,
        float(relative),
        float(noise),
        by_column,
    )
