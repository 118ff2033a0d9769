"""Forward selection, with deletion, of spline and product blocks by a penalised score test.

Near a fit, Huber or quantile regression is least squares on a working response, so the tests
need only the blocks' cross-products.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.curves.candidates import Block
from iqreg.curves.projection import Projection

HUBER_K = 1.5  # in robust standard deviations
BANDWIDTH = 0.25  # of the smoothed quantile score, in the same units
_GAIN_SHARE = 0.7  # a block grows to the least size with this share of its best improvement
_MAX_REFITS, _MAX_ITERATIONS = 5, 24

# Given residuals that fix the scale, the function r -> psi(r) / E psi'.
ScoreFunction = Callable[[Floats], Callable[[Floats], Floats]]


def _scale(projection: Projection, r: Floats) -> float:
    return max(projection.sample.robust_sd(r), SMALLEST_SCALE * projection.y_spread)


def huber_score(projection: Projection) -> ScoreFunction:
    def scaled_by(residuals: Floats) -> Callable[[Floats], Floats]:
        k = HUBER_K * _scale(projection, residuals)
        slope = max(projection.sample.mean(np.where(np.abs(residuals) < k, 1.0, 0.0)), 0.5)
        return lambda r: np.clip(r, -k, k) / slope

    return scaled_by


def quantile_score(projection: Projection, tau: float, min_bandwidth: float) -> ScoreFunction:
    def scaled_by(residuals: Floats) -> Callable[[Floats], Floats]:
        scale = _scale(projection, residuals)
        h = max(BANDWIDTH * scale, min_bandwidth)
        kernel = np.exp(-0.5 * (residuals / h) ** 2)
        density = projection.sample.mean(kernel) / (h * np.sqrt(2 * np.pi))
        return lambda r: (tau - ndtr(-r / h)) / max(density, 0.5 * min(tau, 1 - tau) / scale)

    return scaled_by


def m_estimate(
    projection: Projection, r: Floats, score: ScoreFunction, z: Floats
) -> tuple[Floats, Floats]:
    """Regress r on the linear terms and z; return the residuals and the coefficients of z.

    Nonlinear conjugate gradients, restarted every fourth step, cope with heteroscedasticity.
    """
    sqrt_w, root = projection.sqrt_w, inverse_roots((z @ z.T)[None])[0]
    beta = beta_direction = np.zeros(len(z))
    direction, previous = np.zeros(len(r)), np.inf
    psi = score(r)
    for i in range(_MAX_ITERATIONS):
        scores = psi(r) * sqrt_w
        step = root.T @ (root @ (z @ scores))
        fitted = scores - projection.residual(scores) + step @ z
        if (squares := float(fitted @ fitted)) <= scores @ scores / len(r):  # one standard error
            break
        momentum = squares / previous * (i % 4 > 0)
        direction = fitted + momentum * direction
        beta_direction = step + momentum * beta_direction
        slope = direction @ scores
        curvature = slope - direction @ (psi(r - direction / sqrt_w) * sqrt_w)
        length = slope / max(curvature, abs(slope) / 4, 1e-300)
        r = r - length * direction / sqrt_w
        beta = beta + length * beta_direction
        previous = squares
        psi = score(r) if i % 4 == 3 else psi
    return r, beta


class ForwardSelection:
    """Chooses each block's size. Those marked ``test_only`` never enter the fit."""

    def __init__(
        self, projection: Projection, blocks: Sequence[Block], test_only: Bools, min_share: float
    ) -> None:
        self._projection, self._blocks, self._test_only = projection, blocks, test_only
        self._min_share = min_share
        self._z = np.vstack([block.z for block in blocks])
        self._starts = np.cumsum([0, *(len(block.z) for block in blocks)])
        self._leverages = np.array([np.mean(block.z[:3] ** 2, axis=0) for block in blocks])
        self._gram = self._z @ self._z.T

    def _active(self, sizes: Ints, without: int = -1) -> Ints:
        widths = [block.widths[size] for block, size in zip(self._blocks, sizes, strict=True)]
        fitted = [i for i in np.flatnonzero(sizes * ~self._test_only) if i != without]
        return np.array([self._starts[i] + j for i in fitted for j in range(widths[i])], np.int64)

    def _score_variances(self, scores: Floats) -> Floats:
        """Per block, the sandwich variance of z'scores for one column z, over scores'scores."""
        sample, units = self._projection.sample, self._projection.sample.units
        total = scores @ scores + 1e-300
        variances = np.maximum(self._leverages @ scores**2 / total, 1 / sample.effective_size)
        for i, start in enumerate(self._starts[:-1] if units.cells else ()):
            by_row = (self._z[start : min(start + 3, self._starts[i + 1])] * scores).T
            sums = units.by_cluster(units.by_cell(by_row - by_row.mean(axis=0)))
            variances[i] *= max(float(np.sum(sums**2) / (np.sum(by_row**2) + 1e-300)), 1.0)
        inflation = sample.env_weights @ sample.imputation_inflation
        return np.asarray(variances * inflation / self._projection.residual_df_share)

    def _extra_squares(self, i: int, sizes: Ints, zy: Floats) -> tuple[Floats, float]:
        """Block i's extra sum of squares at each size, and the other blocks' sum of squares."""
        block, rest = slice(*self._starts[i : i + 2]), self._active(sizes, i)
        root = inverse_roots(self._gram[rest[:, None], rest][None])[0]
        cross, effects = root @ self._gram[rest, block], root @ zy[rest]
        schur = self._gram[block, block] - cross.T @ cross
        inverse = inverse_roots(schur[None])[0]
        extra = np.cumsum((inverse @ (zy[block] - effects @ cross)) ** 2)
        independent = (inverse.diagonal() > 0) & (inverse.diagonal() < 1e3)
        extra[~np.logical_and.accumulate(independent)] = -np.inf
        return np.r_[0.0, extra][self._blocks[i].widths], float(effects @ effects)

    def _resize(self, sizes: Ints, beta: Floats, scores: Floats, penalties: list[Floats]) -> Ints:
        """Coordinate ascent on the chi-squared statistic less its penalty, best block first."""
        active, sizes = self._active(sizes), sizes.copy()
        variances = self._score_variances(scores)
        sums = self._z @ scores
        zy = self._gram[:, active] @ beta + sums  # y is the working response
        total = beta @ (zy + sums)[active] + scores @ scores

        def criterion(i: int) -> Floats:
            extra, others = self._extra_squares(i, sizes, zy)
            explained = np.maximum(extra, 0)
            rss = np.maximum(total - others - explained, 0.1 * (scores @ scores) + 1e-300)
            enough = extra >= self._min_share * rss * (np.arange(len(extra)) > 0)
            chi2 = np.log1p(explained / rss) / variances[i]
            return np.where(enough, chi2 - penalties[i], -np.inf)

        order = np.argsort([-criterion(i).max() for i in range(len(sizes))], kind="stable").tolist()
        grown = np.zeros(len(sizes), bool)
        for _ in range(4):
            before = sizes.copy()
            for i in order:
                values = criterion(i)[: sizes[i] + 1 if grown[i] else None]
                best, current = int(values.argmax()), max(values[sizes[i]], values[0])
                if best > sizes[i]:
                    # Bounded scores have kinks far from the fit, which favour too many knots.
                    # So a block stops short of its best size, and grows again after a refit.
                    gains = values - current
                    best = int(np.argmax(gains >= _GAIN_SHARE * gains[best]))
                    grown[i] = True
                sizes[i] = best
            if (sizes == before).all():
                break
        return sizes

    def select(
        self, r: Floats, score: ScoreFunction, penalties: list[Floats], sizes: Ints
    ) -> tuple[Ints, Floats]:
        """New sizes from these, and their residuals. ``r`` are those of the linear fit."""
        sqrt_w, beta = self._projection.sqrt_w, np.zeros(len(self._z))
        for remaining in reversed(range(_MAX_REFITS + 1)):
            active = self._active(sizes)
            z, dropped = self._z[active], np.setdiff1d(np.flatnonzero(beta), active)
            # Warm start: project the dropped columns' fitted values on the active ones.
            lost, root = beta[dropped] @ self._z[dropped], inverse_roots((z @ z.T)[None])[0]
            absorbed = root.T @ (root @ (z @ lost))
            r = r + (lost - absorbed @ z) / sqrt_w
            r, change = m_estimate(self._projection, r, score, z)
            beta[dropped] = 0.0
            beta[active] += absorbed + change
            before = sizes
            if remaining:
                sizes = self._resize(sizes, beta[active], score(r)(r) * sqrt_w, penalties)
            if (sizes == before).all():
                break
        return sizes, r
