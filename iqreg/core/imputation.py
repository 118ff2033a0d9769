"""One imputed value for each censored row, for the steps that need a complete response.

Each environment gets a Tobit regression on all columns, since the links of y's children differ
between them. Its coefficients are shrunk to a common mean by empirical Bayes. A censored row is
then drawn beyond its limit from the Nelson-Aalen estimate of the standardised residuals, with a
normal tail past the last event. The draws are a low-discrepancy sequence along the residuals, so
no seed, unit or order of the rows affects them.
"""

from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from iqreg._columns import is_wide
from iqreg._typing import Floats, Ints
from iqreg.core.kaplan_meier import KaplanMeier
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import weighted_quantile

_STEPS = 10
_CLIP = 3.0  # standard deviations, in Huber's score
_PRIOR_EVENTS = 4.0  # the weight of the pooled variance in each environment's
_MOST_COLUMNS = 30  # of a wide table: those most correlated with the response
_GOLDEN = (np.sqrt(5) - 1) / 2


def _whitened(x: Floats, y: Floats, mass: Floats, starts: Ints) -> Floats:
    """A constant, and then columns whose covariance within environments is the identity."""
    x = x - (x @ mass)[:, None]
    totals, sizes = np.add.reduceat(mass, starts[:-1]), np.diff(starts)
    within = x - np.repeat(np.add.reduceat(x * mass, starts[:-1], axis=1) / totals, sizes, axis=1)
    variances = within**2 @ mass
    kept = np.flatnonzero((variances > 1e-10 * (x**2 @ mass)) & (np.ptp(x, axis=1) > 0))
    if is_wide(len(y), len(x)):
        strength = np.abs(within @ (mass * y))[kept] / np.sqrt(variances[kept])
        kept = kept[np.argsort(-strength, kind="stable")[: min(_MOST_COLUMNS, len(y) // 8)]]
    root = inverse_roots((within[kept] * mass @ within[kept].T)[None])[0]
    return np.vstack([np.ones(len(y)), root[root.any(axis=1)] @ x[kept]])


def _normal_scores(z: Floats, sides: Ints) -> tuple[Floats, Floats]:
    """Each row's score for its mean, in standard units, and its information."""
    scores, information, rows = z.copy(), np.ones(len(z)), np.flatnonzero(sides)
    beyond = np.clip(sides[rows] * z[rows], -30, 30)
    mills = np.exp(-0.5 * beyond**2 - log_ndtr(-beyond)) / np.sqrt(2 * np.pi)
    scores[rows], information[rows] = sides[rows] * mills, mills * (mills - beyond)
    return np.clip(scores, -_CLIP, _CLIP), information


def tobit(x: Floats, y: Floats, sides: Ints, mass: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Each row's mean and standard deviation, by Newton steps."""
    centre = float(weighted_quantile(y, mass, 0.5, "averaged_inverted_cdf"))
    distances = np.abs(y - centre)
    cap = weighted_quantile(distances, mass, 0.95, "averaged_inverted_cdf") or np.inf
    unit = np.minimum(distances, cap) @ mass or 1.0
    y, sizes, firsts = (y - centre) / unit, np.diff(starts), starts[:-1]
    w = mass * np.repeat(np.add.reduceat(mass, firsts) / np.add.reduceat(mass**2, firsts), sizes)
    z, envs = _whitened(x, y, mass, starts), [slice(*ends) for ends in pairwise(starts.tolist())]
    k, n_env = len(z), len(envs)
    beta, sd, means = np.zeros((n_env, k)), np.ones(n_env), np.zeros(len(y))
    prior, df = np.ones(k), np.zeros((n_env, k))  # the precision of beta, and its effective df
    complete = np.array([z[:, e] * w[e] @ z[:, e].T for e in envs])
    cut = [(rows := e.start + np.flatnonzero(sides[e]), z[:, rows]) for e in envs]
    for step in range(_STEPS):
        scores, information = _normal_scores((y - means) / np.repeat(sd, sizes), sides)
        lost = np.array([part * (w[rows] * (1 - information[rows])) @ part.T for rows, part in cut])
        data = (complete - lost) / sd[:, None, None] ** 2
        sums = np.array([z[:, e] @ (w[e] * scores[e]) for e in envs]) / sd[:, None]
        sums += np.einsum("eij,ej->ei", data, beta)
        posterior = np.linalg.inv(data + np.diag(prior))
        shrink = prior[:, None] * posterior
        # The ridge keeps the common mean finite if a factor level has no event.
        common = np.linalg.solve(
            (shrink @ data).sum(axis=0) + 0.1 * np.eye(k), np.einsum("eij,ej->i", shrink, sums)
        )
        beta = np.einsum("eij,ej->ei", posterior, sums + prior * common)
        means = np.concatenate([b @ z[:, e] for b, e in zip(beta, envs, strict=True)])
        if step:  # the variances, by the fixed points of Wolynetz and of MacKay
            squares = sd**2 * np.add.reduceat(w * scores**2, firsts)
            counts = np.maximum(np.add.reduceat(w * information, firsts) - df.sum(axis=1), 0.1)
            pooled = max(squares.sum() / counts.sum(), 1e-12)
            sd = np.sqrt((squares + _PRIOR_EVENTS * pooled) / (counts + _PRIOR_EVENTS))
        df = np.einsum("eij,eji->ei", posterior, data)
        for part in (slice(0, 1), slice(1, k)):  # one variance for intercepts, and one for slopes
            spread = np.sum((beta - common)[:, part] ** 2) * n_env / max(n_env - 1, 1)
            prior[part] = np.clip(df[:, part].sum() / (spread + 1e-12), 0.01, 1e9)
    return centre + unit * means, unit * np.repeat(sd, sizes)


def missing_information(z: Floats, sides: Ints) -> Floats:
    """The share of each row's information on its mean that censoring at z removes."""
    return 1 - _normal_scores(z, sides)[1]


def uniforms(keys: Floats, weights: Floats) -> Floats:
    """Evenly spread over (0, 1) in any run of the sorted keys."""
    ranks = np.empty(len(keys))
    ranks[np.lexsort((weights, np.round(keys, 9)))] = np.arange(len(keys))
    return (0.5 + _GOLDEN * ranks) % 1


def draw_beyond(curve: KaplanMeier, limits: Floats, u: Floats) -> Floats:
    """The quantiles u of standardised residuals, given that they exceed their ``limits``."""
    values, cumulative = curve.nelson_aalen()
    last, total = (values[-1], cumulative[-1]) if len(values) else (-np.inf, 0.0)
    hazard = np.r_[0.0, cumulative][np.searchsorted(values, limits, "right")] - np.log1p(-u)
    tail = -ndtri_exp(log_ndtr(-np.maximum(limits, last)) - np.maximum(hazard - total, 1e-12))
    inside = np.interp(hazard, cumulative, values) if len(values) else tail
    return np.asarray(np.maximum(np.where(hazard < total, inside, tail), limits))
