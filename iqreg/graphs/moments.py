"""Robust means and covariances by environment: the sufficient statistics of the graph's score."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample

_OUTLIER_LEVEL = 0.001  # chi-squared tail probability of the Mahalanobis cutoff
_SUBSAMPLE_SIZE = 5000  # per environment, well above the coarsened sample size
_MAX_STEPS = 30
_PRIOR_ROWS = 2.0  # shrinkage to the pooled covariance, so that none is singular


@dataclass(frozen=True, eq=False)
class Moments:
    means: Floats  # (environments, nodes)
    covariances: Floats  # (environments, nodes, nodes)
    sizes: Floats  # effective sample sizes


def effective_sizes(sample: Sample) -> Floats:
    """Independent rows or clusters per environment, capped at its weight's share of the total."""
    by_weight = np.maximum(sample.effective_sizes.sum() * sample.env_weights, 1)
    return np.minimum(sample.units.sizes, by_weight)


def systematic_subsample(sample: Sample) -> Ints:
    """Row indices: all of a small environment, and every k-th in order of y of a large one."""
    parts = []
    for start, size in zip(sample.starts[:-1].tolist(), sample.sizes.tolist(), strict=True):
        step, y = size // _SUBSAMPLE_SIZE, sample.y[start : start + size]
        parts.append(start + (np.argsort(y)[step // 2 :: step] if step > 1 else np.arange(size)))
    return np.concatenate(parts)


def _weighted_moments(sample: Sample, values: Floats, w: Floats) -> tuple[Floats, Floats]:
    w = w / sample.per_row(sample.env_sums(w))
    means, roots = np.empty((sample.n_env, len(values))), np.sqrt(w)
    covariances = np.empty((sample.n_env, len(values), len(values)))
    for e, rows in enumerate(map(sample.rows, range(sample.n_env))):
        means[e] = values[:, rows] @ w[rows]
        centred = values[:, rows] - means[e, :, None]
        centred *= roots[rows]
        covariances[e] = centred @ centred.T
    n = sample.units.sizes[:, None, None]
    pooled = np.sum(n * covariances, axis=0) / max(float(np.sum(n - 1)), 1.0)
    pooled += 1e-9 * np.diag(pooled.diagonal() + 1e-9)
    shrinkage = _PRIOR_ROWS / (n - 1 + _PRIOR_ROWS)
    return means, (1 - shrinkage) * covariances * n / np.maximum(n - 1, 1e-9) + shrinkage * pooled


def robust_moments(sample: Sample, values: Floats, sizes: Floats) -> Moments:
    """Moments of the standardised (nodes, rows) ``values``, with Mahalanobis outliers downweighted.

    Weighting whole rows keeps linear relations, which clipping each column would not. With
    environment intercepts the means are 0. ``sizes`` are those before any subsampling.
    """
    values = values - (values @ sample.mass)[:, None]
    values /= np.sqrt(values**2 @ sample.mass)[:, None] + 1e-300
    cutoff = chdtri(len(values), _OUTLIER_LEVEL)
    means, covariances = _weighted_moments(sample, values, sample.weights)
    farthest = np.inf
    for step in range(_MAX_STEPS):
        inverses, distances = np.linalg.inv(covariances), np.empty(len(sample.y))
        for e in range(sample.n_env):
            centred = values[:, sample.rows(e)] - means[e, :, None]
            distances[sample.rows(e)] = np.einsum("ai,ai->i", inverses[e] @ centred, centred)
        # A wild value inflates the covariance and so masks itself, until its distance settles.
        if step > 1 and distances.max() < 2 * farthest:
            break
        farthest = distances.max()
        w = sample.weights / np.maximum(distances / cutoff, 1)
        means, covariances = _weighted_moments(sample, values, w)
    return Moments(means * (not sample.env_intercepts), covariances, sizes)
