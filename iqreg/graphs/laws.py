"""Each environment's means and covariances of a few variables, the nodes of a graph."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample

_OUTLYING = 0.001  # normal rows lie further out this often; beyond, a row is weighted down
_ENOUGH = 5000  # rows of one environment; the score counts fewer still
_PRIOR_ROWS = 2.0  # of the average covariance are mixed into each, so that none is singular


@dataclass(frozen=True, eq=False)
class Laws:
    means: Floats  # (environments, nodes)
    covariances: Floats  # (environments, nodes, nodes)
    sizes: Floats  # the independent rows behind them


def counted_rows(sample: Sample) -> Floats:
    """Per environment. A cluster counts once, and no environment counts beyond its weight."""
    by_weight = np.maximum(sample.effective_sizes.sum() * sample.env_weights, 1)
    return np.minimum(sample.units.sizes, by_weight)


def typical_rows(sample: Sample) -> Ints:
    """All rows of a small environment; of a large one, some that are evenly spread over y."""
    parts = []
    for start, size in zip(sample.starts[:-1].tolist(), sample.sizes.tolist(), strict=True):
        step, y = size // _ENOUGH, sample.y[start : start + size]
        parts.append(start + (np.argsort(y)[step // 2 :: step] if step > 1 else np.arange(size)))
    return np.concatenate(parts)


def _moments(sample: Sample, values: Floats, w: Floats) -> tuple[Floats, Floats]:
    w = w / sample.per_row(sample.env_sums(w))
    means = np.add.reduceat(values * w, sample.starts[:-1], axis=1).T
    own = np.empty((sample.n_env, len(values), len(values)))
    for e in range(sample.n_env):
        centred = values[:, sample.rows(e)] - means[e, :, None]
        own[e] = centred * w[sample.rows(e)] @ centred.T
    rows = sample.units.sizes[:, None, None]
    average = np.sum(rows * own, axis=0) / max(float(np.sum(rows - 1)), 1.0)
    average += 1e-9 * np.diag(average.diagonal() + 1e-9)
    prior = _PRIOR_ROWS / (rows - 1 + _PRIOR_ROWS)
    return means, (1 - prior) * own * rows / np.maximum(rows - 1, 1e-9) + prior * average


def laws_of(sample: Sample, values: Floats, sizes: Floats) -> Laws:
    """``values`` is (nodes, rows). If environments have their own intercepts, means are left out.

    ``sizes`` are the `counted_rows` of the whole table, of which the sample may be a part.

    A few extreme rows would pass for a change of spread. They are weighted down as whole rows,
    which keeps linear relations, where clipping each column would bend them.
    """
    values = values - (values @ sample.mass)[:, None]
    values /= np.sqrt(values**2 @ sample.mass)[:, None] + 1e-300
    limit = chdtri(len(values), _OUTLYING)
    means, covariances = _moments(sample, values, sample.weights)
    for _ in range(2):
        inverses, distances = np.linalg.inv(covariances), np.empty(len(sample.y))
        for e in range(sample.n_env):
            centred = values[:, sample.rows(e)] - means[e, :, None]
            distances[sample.rows(e)] = np.sum(inverses[e] @ centred * centred, axis=0)
        w = sample.weights / np.maximum(distances / limit, 1)
        means, covariances = _moments(sample, values, w)
    return Laws(means * (not sample.env_intercepts), covariances, sizes)
