"""The log evidence for each set of parents that a node could have.

Given its parents, a node is normal with a linear mean. In each environment it follows one of
four laws: the common one; that with its own level; with its own level and spread; or with its
own slopes too. Changes are few in the true direction and many in the wrong one, so the score
is the likelihood less half the log of the rows behind each parameter, with a prior on how
many environments follow each law.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.quantiles import median
from iqreg.graphs.laws import Laws

COMMON, LEVEL, SPREAD, SLOPES = range(4)
UNKNOWN, TARGETED, CONTROL = range(3)  # what the user says of a node in an environment
_UNLIKELY = 5.0  # the further cost of a control with a law of its own
_ROUNDS = 3  # of choosing each environment's law, and refitting the common one
_SPARE_ROWS = 5  # beyond its parents, for an environment to have slopes of its own
_BATCH, _FAMILIES = 2**16, 1024  # families times environments at once, and families


@dataclass(frozen=True, kw_only=True)
class Prior:
    # n rows count as n t / (n + t), which forgives slight drift and curvature. This is the
    # coarsened posterior of Miller and Dunson (2019).
    temper: float = 500.0
    edge: float = 1.0  # the cost of an arrow, beyond that of its coefficient
    laws: tuple[float, ...] = (1.0, 0.3, 0.3, 0.3)  # Dirichlet weights of the four
    first_laws: tuple[float, ...] = (5.0, 0.3, 0.1, 0.02)  # ... for node 0


class _Families(NamedTuple):
    """One on the last axis of each array, in order of their size."""

    k: Ints  # how many parents
    nodes: Ints  # (nodes, families): the parents, the child, and then the others
    own: Floats  # (environments, families): the log residual variance with own slopes
    prior: Floats  # (4, families)


def members(m: int) -> Bools:
    """(sets, nodes): set s holds the nodes of its bits."""
    return (np.arange(1 << m)[:, None] >> np.arange(m) & 1).astype(bool)


def _log_residual_variances(matrices: Floats) -> Floats:
    """(sets, nodes, matrices): of each node given each set, by sweeping out node after node."""
    rows = matrices.transpose(1, 2, 0)[None]
    left = matrices.diagonal(axis1=1, axis2=2).T[None]
    for i in range(matrices.shape[1]):
        own, rows = rows[:, 0], rows[:, 1:]
        slopes = own / own[:, i, None]
        left = np.concatenate([left, left - own * slopes])
        rows = np.concatenate([rows, rows - slopes[:, i + 1 :, None] * own[:, None]])
    return np.log(np.maximum(left, 1e-30))


def _worth_scoring(misfits: Floats, cost: float) -> Bools:
    """(sets, nodes): whether every parent pays for its coefficient by one of the ``misfits``."""
    m = misfits.shape[-1]
    worth = ~members(m)
    for i in range(m):
        pairs = misfits.reshape(len(misfits), -1, 2, 1 << i, m)
        worth.reshape(pairs.shape[1:])[:, 1] &= (pairs[:, :, 0] - pairs[:, :, 1]).max(axis=0) > cost
    return worth


def _common_fit(
    laws: Laws, k: Ints, nodes: Ints, weights: Floats, levels: Floats
) -> tuple[Floats, Floats]:
    """Each environment's residual variance and mean, by weighted least squares.

    ``levels`` are the weights of the environments' means: next to 0 where the level is their own.
    """
    count, (n_env, m) = len(k), laws.means.shape
    flat, total = laws.covariances.reshape(n_env, -1), levels.sum(axis=0)
    outer = (laws.means[:, :, None] * laws.means[:, None]).reshape(n_env, -1)
    centre, b = laws.means.T @ levels / total, np.zeros((m, count))
    grams = weights.T @ flat + levels.T @ outer
    for alike in np.split(np.arange(count), np.flatnonzero(np.diff(k)) + 1):
        own = nodes[: k[alike[0]] + 1, alike[0] : alike[-1] + 1]
        gram, mean = grams.take((alike * m + own[:-1, None]) * m + own), centre[own, alike]
        gram = (gram - (total[alike] * mean[:-1])[:, None] * mean).transpose(2, 0, 1)
        b[own[:-1], alike] = -np.linalg.solve(gram[:, :, :-1], gram[:, :, -1:])[:, :, 0].T
        b[own[-1], alike] = 1.0
    variances = flat @ (b[:, None] * b).reshape(-1, count)
    return np.maximum(variances, 1e-30), laws.means @ b - np.sum(b * centre, axis=0)


def _scores(
    laws: Laws, n: Floats, families: _Families, known: Ints, from_one: bool
) -> tuple[Floats, Ints]:
    """Each family's score, and the (families, environments) law that each follows.

    It starts with every level and spread free, and the median environment's as the common ones.
    The common slopes start from all environments, or ``from_one`` that is typical.
    """
    (k, nodes, own, prior), n, sizes = families, n[:, None], laws.sizes[:, None]
    cost = 0.5 * np.log(np.maximum(sizes, 3))
    free = np.where(sizes > k + _SPARE_ROWS, -0.5 * n * (own + 1) - (k + 2) * cost, -np.inf)
    best, live = np.full(len(k), -np.inf), np.arange(len(k))
    kinds, weights = np.full(free.shape, SPREAD), n * np.exp(-own)
    found, untouched = kinds.copy(), known != TARGETED
    typical = known == CONTROL if (known == CONTROL).any() else untouched | ~untouched.any()
    weights[~untouched] *= 1e-6
    if from_one:
        middle = np.argsort(own[typical], axis=0)[(typical.sum() - 1) // 2]
        weights *= np.where(np.arange(len(n))[:, None] == np.flatnonzero(typical)[middle], 1, 1e-6)
    for step in range(_ROUNDS):
        levels = weights * np.where(kinds == COMMON, 1, 1e-9)
        variances, means = _common_fit(laws, k, nodes, weights, levels)
        if step:
            shared = n * np.where(kinds <= LEVEL, 1, 1e-9)
            squares = shared * (variances + means**2 * (kinds == COMMON))
            common = squares.sum(axis=0) / shared.sum(axis=0)
        else:
            means -= median(means[typical].T)
            common = np.exp(median(np.log(variances[typical]).T))
        centred = -0.5 * n * (np.log(common) + variances / common)
        spread = -0.5 * n * (np.log(variances) + 1) - 2 * cost
        logs = np.stack([centred - 0.5 * n * means**2 / common, centred - cost, spread, free])
        logs[COMMON, ~untouched] = -np.inf
        logs[LEVEL:, known == CONTROL] -= _UNLIKELY
        before, kinds = kinds, logs.argmax(axis=0)
        follows = kinds == np.arange(4)[:, None, None]
        value = logs.max(axis=0).sum(axis=0)
        value += np.sum(gammaln(prior + follows[:, untouched].sum(axis=1)) - gammaln(prior), axis=0)
        # The common level, spread and slopes rest on the first one, two and three laws' rows.
        rows = np.log(np.maximum(np.cumsum(laws.sizes @ follows[:SLOPES], axis=0), 1))
        value -= 0.5 * (rows[0] + rows[1] + k * rows[2])
        better = value > best[live]
        found[:, live[better]], best[live[better]] = kinds[:, better], value[better]
        weights = (
            n * np.where(kinds == SLOPES, 1e-6, 1) / np.where(kinds <= LEVEL, common, variances)
        )
        if not len(moved := np.flatnonzero((kinds != before).any(axis=0))):
            break
        live, k, nodes, kinds = (a.take(moved, axis=-1) for a in (live, k, nodes, kinds))
        weights, free, prior = (a.take(moved, axis=-1) for a in (weights, free, prior))
    return best, found.T


def _scored(
    laws: Laws, prior: Prior, nodes: int, known: Ints, from_one: bool
) -> Iterator[tuple[Ints, Ints, Floats, Ints]]:
    """Batches of the first ``nodes``' families: children, sets, scores and laws.

    A family with an idle parent is left out.
    """
    (n_env, m), n = laws.means.shape, laws.sizes * prior.temper / (laws.sizes + prior.temper)
    inside = members(m)
    within, k = np.tensordot(n / n.sum(), laws.covariances, 1), inside.sum(axis=1)
    logs = _log_residual_variances(np.concatenate([within[None], laws.covariances]))
    own = logs[:, :, 1:] - np.log(np.maximum(1 - k[:, None] / (laws.sizes + 1), 0.05))[:, None]
    misfits = 0.5 * np.stack([n.sum() * logs[:, :, 0], own @ n])
    sets, children = np.nonzero(_worth_scoring(misfits, 0.5 * np.log(laws.sizes.sum()))[:, :nodes])
    weights = np.array([prior.first_laws, *[prior.laws] * (m - 1)])
    order, step = np.argsort(k[sets], kind="stable"), max(min(_BATCH // n_env, _FAMILIES), 1)
    for part in (order[i : i + step] for i in range(0, len(order), step)):
        s, j = sets[part], children[part]
        places = np.select([inside[s], np.arange(m) == j[:, None]], [0, 1], 2).astype(np.int8)
        arrays = np.argsort(places, axis=1, kind="stable"), own[s, j], weights[j]
        families = _Families(k[s], *(np.ascontiguousarray(a.T) for a in arrays))
        scores, kinds = _scores(laws, n, families, known, from_one)
        yield j, s, scores - prior.edge * k[s], kinds


def family_scores(laws: Laws, prior: Prior) -> Floats:
    """(nodes, sets), up to a constant per node."""
    n_env, m = laws.means.shape
    scores = np.full((m, 1 << m), -np.inf)
    for j, s, values, _ in _scored(laws, prior, m, np.full(n_env, UNKNOWN), False):
        scores[j, s] = values
    return scores


def first_families(laws: Laws, prior: Prior, known: Ints) -> tuple[Floats, Ints]:
    """For node 0 and each set of the others: its score, and each environment's law."""
    n_env, m = laws.means.shape
    scores, kinds = np.full(1 << (m - 1), -np.inf), np.full((1 << (m - 1), n_env), SLOPES)
    # Where the links are tight, one environment with other slopes spoils a start from all.
    for from_one in (False, True):
        for _, s, values, found in _scored(laws, prior, 1, known, from_one):
            better = values > scores[s >> 1]
            scores[s[better] >> 1], kinds[s[better] >> 1] = values[better], found[better]
    return scores, kinds
