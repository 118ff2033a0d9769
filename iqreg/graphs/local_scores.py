"""Local BIC scores of families: a node with each of its possible parent sets.

Given its parents, a node is normal with a linear mean. In each environment its mechanism is the
invariant one, or has a separate intercept, intercept and variance, or slopes as well. The score
is the coarsened log likelihood, less half the log sample size of each parameter, plus a log
Dirichlet-multinomial prior on the counts of the four types, which favours sparse changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.quantiles import median
from iqreg.graphs.moments import Moments

INVARIANT, INTERCEPT, VARIANCE, SLOPES = range(4)  # types of mechanism, nested in this order
# A node's declared status in an environment. It is untargeted if only other nodes are named.
UNKNOWN, TARGETED, CONTROL, UNTARGETED = range(4)
_UNDECLARED_PENALTY = 5.0  # on the log score, for a changed mechanism in a control or untargeted
_ITERATIONS = 3  # of classifying the mechanisms and refitting the invariant one
_MIN_RESIDUAL_DF = 5  # separate slopes need more rows than this plus the parents
_BATCH_ENTRIES, _BATCH_FAMILIES = 2**16, 1024  # limits on families * environments, and on families


@dataclass(frozen=True, kw_only=True)
class Prior:
    # n rows count as n c / (n + c), for robustness to slight misspecification: the coarsened
    # posterior of Miller and Dunson (2019).
    coarsening: float = 500.0
    edge_penalty: float = 1.0  # on the log score, in addition to BIC's
    dirichlet: tuple[float, ...] = (
        1.0,
        0.3,
        0.3,
        0.3,
    )  # Dirichlet parameters of the mechanism types
    response_dirichlet: tuple[float, ...] = (
        5.0,
        0.3,
        0.1,
        0.02,
    )  # the same for node 0, the response


class _Families(NamedTuple):
    """A batch of families, on the last axis of each array, sorted by number of parents."""

    k: Ints  # number of parents
    nodes: Ints  # (nodes, families): the parents, the child, and then the others
    log_variances: Floats  # (environments, families): of the residuals, with separate slopes
    dirichlet: Floats  # (4, families)


def subset_indicators(m: int) -> Bools:
    """(sets, nodes): the binary digits of every bit mask on m nodes."""
    return (np.arange(1 << m)[:, None] >> np.arange(m) & 1).astype(bool)


def _log_residual_variances(matrices: Floats) -> Floats:
    """(sets, nodes, matrices): log Var(node | set) for each covariance, by the sweep operator."""
    rows = matrices.transpose(1, 2, 0)[None]
    variances = matrices.diagonal(axis1=1, axis2=2).T[None]
    for i in range(matrices.shape[1]):
        pivot, rows = rows[:, 0], rows[:, 1:]
        slopes = pivot / pivot[:, i, None]
        variances = np.concatenate([variances, variances - pivot * slopes])
        rows = np.concatenate([rows, rows - slopes[:, i + 1 :, None] * pivot[:, None]])
    return np.log(np.maximum(variances, 1e-30))


def _unpruned(losses: Floats, penalty: float) -> Bools:
    """(sets, nodes): whether every parent lowers one of the ``losses`` by over ``penalty``."""
    m = losses.shape[-1]
    keep = ~subset_indicators(m)
    for i in range(m):
        pairs = losses.reshape(len(losses), -1, 2, 1 << i, m)
        gains = (pairs[:, :, 0] - pairs[:, :, 1]).max(axis=0)
        keep.reshape(pairs.shape[1:])[:, 1] &= gains > penalty
    return keep


def _pooled_fit(
    moments: Moments, k: Ints, nodes: Ints, weights: Floats, mean_weights: Floats
) -> tuple[Floats, Floats]:
    """Each environment's residual variance and mean under pooled weighted least squares.

    ``mean_weights`` weight the environments' means, and are near 0 for a separate intercept.
    """
    count, (n_env, m) = len(k), moments.means.shape
    flat, total = moments.covariances.reshape(n_env, -1), mean_weights.sum(axis=0)
    outer = (moments.means[:, :, None] * moments.means[:, None]).reshape(n_env, -1)
    centre, b = moments.means.T @ mean_weights / total, np.zeros((m, count))
    grams = weights.T @ flat + mean_weights.T @ outer
    for same_k in np.split(np.arange(count), np.flatnonzero(np.diff(k)) + 1):
        family = nodes[: k[same_k[0]] + 1, same_k[0] : same_k[-1] + 1]
        gram = grams.take((same_k * m + family[:-1, None]) * m + family)
        mean = centre[family, same_k]
        gram = (gram - (total[same_k] * mean[:-1])[:, None] * mean).transpose(2, 0, 1)
        b[family[:-1], same_k] = -np.linalg.solve(gram[:, :, :-1], gram[:, :, -1:])[:, :, 0].T
        b[family[-1], same_k] = 1.0
    variances = flat @ (b[:, None] * b).reshape(-1, count)
    return np.maximum(variances, 1e-30), moments.means @ b - np.sum(b * centre, axis=0)


def _fit_mechanisms(
    moments: Moments, n: Floats, families: _Families, status: Ints, single_start: bool
) -> tuple[Floats, Ints]:
    """Each family's score and (families, environments) mechanism types, by classification EM.

    It starts from separate intercepts and variances, with their medians as the invariant ones,
    and from pooled slopes or, with ``single_start``, those of the median-variance environment.
    """
    k, nodes, log_variances, dirichlet = families
    n, sizes = n[:, None], moments.sizes[:, None]
    penalty = 0.5 * np.log(np.maximum(sizes, 3))
    free_slopes = -0.5 * n * (log_variances + 1) - (k + 2) * penalty
    free_slopes = np.where(sizes > k + _MIN_RESIDUAL_DF, free_slopes, -np.inf)
    best, active = np.full(len(k), -np.inf), np.arange(len(k))
    types = np.full(free_slopes.shape, VARIANCE)
    best_types = types.copy()
    targeted, control = status == TARGETED, status == CONTROL
    reference = control if control.any() else ~targeted | targeted.all()
    weights = n * np.exp(-log_variances)
    weights[targeted] *= 1e-6
    if single_start:
        middle = np.argsort(log_variances[reference], axis=0)[(reference.sum() - 1) // 2]
        start = np.flatnonzero(reference)[middle]
        weights *= np.where(np.arange(len(n))[:, None] == start, 1, 1e-6)
    for step in range(_ITERATIONS):
        mean_weights = weights * np.where(types == INVARIANT, 1, 1e-9)
        variances, means = _pooled_fit(moments, k, nodes, weights, mean_weights)
        if step:
            shared = n * np.where(types <= INTERCEPT, 1, 1e-9)
            squares = shared * (variances + means**2 * (types == INVARIANT))
            pooled = squares.sum(axis=0) / shared.sum(axis=0)
        else:
            means -= median(means[reference].T)
            pooled = np.exp(median(np.log(variances[reference]).T))
        centred = -0.5 * n * (np.log(pooled) + variances / pooled)
        invariant = centred - 0.5 * n * means**2 / pooled
        free_variance = -0.5 * n * (np.log(variances) + 1) - 2 * penalty
        by_type = np.stack([invariant, centred - penalty, free_variance, free_slopes])
        by_type[INVARIANT, targeted] = -np.inf
        by_type[INTERCEPT:, control | (status == UNTARGETED)] -= _UNDECLARED_PENALTY
        previous, types = types, by_type.argmax(axis=0)
        has_type = types == np.arange(4)[:, None, None]
        counts = has_type[:, ~targeted].sum(axis=1)
        score = by_type.max(axis=0).sum(axis=0)
        score += np.sum(gammaln(dirichlet + counts) - gammaln(dirichlet), axis=0)
        # BIC of the shared intercept, variance and slopes: the first 1, 2 and 3 types share them.
        log_n = np.log(np.maximum(np.cumsum(moments.sizes @ has_type[:SLOPES], axis=0), 1))
        score -= 0.5 * (log_n[0] + log_n[1] + k * log_n[2])
        better = score > best[active]
        best_types[:, active[better]], best[active[better]] = types[:, better], score[better]
        variances = np.where(types <= INTERCEPT, pooled, variances)
        weights = n * np.where(types == SLOPES, 1e-6, 1) / variances
        if not len(changed := np.flatnonzero((types != previous).any(axis=0))):
            break
        active, k, nodes, types = (a.take(changed, axis=-1) for a in (active, k, nodes, types))
        weights, free_slopes = (a.take(changed, axis=-1) for a in (weights, free_slopes))
        dirichlet = dirichlet.take(changed, axis=-1)
    return best, best_types.T


def _score_batches(
    moments: Moments, prior: Prior, n_children: int, status: Ints, single_start: bool
) -> Iterator[tuple[Ints, Ints, Floats, Ints]]:
    """Batches of (children, parent sets, scores, mechanism types) for the unpruned families."""
    (n_env, m), sizes = moments.means.shape, moments.sizes
    n = sizes * prior.coarsening / (sizes + prior.coarsening)
    member = subset_indicators(m)
    k = member.sum(axis=1)
    within = np.tensordot(n / n.sum(), moments.covariances, 1)
    logs = _log_residual_variances(np.concatenate([within[None], moments.covariances]))
    separate = logs[:, :, 1:] - np.log(np.maximum(1 - k[:, None] / (sizes + 1), 0.05))[:, None]
    losses = 0.5 * np.stack([n.sum() * logs[:, :, 0], separate @ n])
    sets, children = np.nonzero(_unpruned(losses, 0.5 * np.log(sizes.sum()))[:, :n_children])
    dirichlet = np.array([prior.response_dirichlet, *[prior.dirichlet] * (m - 1)])
    order = np.argsort(k[sets], kind="stable")
    step = max(min(_BATCH_ENTRIES // n_env, _BATCH_FAMILIES), 1)
    for batch in (order[i : i + step] for i in range(0, len(order), step)):
        s, j = sets[batch], children[batch]
        roles = np.select([member[s], np.arange(m) == j[:, None]], [0, 1], 2).astype(np.int8)
        arrays = np.argsort(roles, axis=1, kind="stable"), separate[s, j], dirichlet[j]
        families = _Families(k[s], *(np.ascontiguousarray(a.T) for a in arrays))
        scores, types = _fit_mechanisms(moments, n, families, status, single_start)
        yield j, s, scores - prior.edge_penalty * k[s], types


def family_scores(moments: Moments, prior: Prior) -> Floats:
    """(nodes, parent sets): log scores, up to a constant per node; -inf if pruned."""
    n_env, m = moments.means.shape
    scores = np.full((m, 1 << m), -np.inf)
    for j, s, values, _ in _score_batches(moments, prior, m, np.full(n_env, UNKNOWN), False):
        scores[j, s] = values
    return scores


def first_node_scores(moments: Moments, prior: Prior, status: Ints) -> tuple[Floats, Ints]:
    """Node 0's score and mechanism types by environment, for each parent set of the others."""
    n_env, m = moments.means.shape
    scores, types = np.full(1 << (m - 1), -np.inf), np.full((1 << (m - 1), n_env), SLOPES)
    # With little noise, one environment with different slopes spoils the pooled start.
    for single_start in (False, True):
        for _, s, values, new_types in _score_batches(moments, prior, 1, status, single_start):
            better = values > scores[s >> 1]
            scores[s[better] >> 1], types[s[better] >> 1] = values[better], new_types[better]
    return scores, types
