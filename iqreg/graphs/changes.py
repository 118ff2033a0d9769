"""Which environments disturb a node by a lot, as an experiment does and ordinary drift does not."""

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Bools, Floats, Ints
from iqreg.graphs.families import COMMON, CONTROL, TARGETED
from iqreg.graphs.laws import Laws

FAR = 0.125  # the divergence of a shift by half a standard deviation
_BACKGROUND = 10.0  # times the typical divergence, in which the larger drifts stay
_CHANCE, _MOST_TRIED = 1e-4, 20


def divergences(laws: Laws, node: int, parents: Ints, common: Bools) -> Floats:
    """Kullback and Leibler's, of each environment's law from that of the ``common`` ones."""
    own, w = np.r_[parents, node], laws.sizes * common / (laws.sizes @ common)
    covariances, means = laws.covariances[:, own[:, None], own], laws.means[:, own]
    means = means - w @ means
    moments = covariances + means[:, :, None] * means[:, None]
    b = np.linalg.inv(np.tensordot(w, moments, 1))[-1]
    squares, alone = b @ moments @ b / b[-1] ** 2, 1 / np.linalg.inv(covariances)[:, -1, -1]
    return np.asarray(0.5 * (squares / (w @ squares) - 1 - np.log(alone / (w @ squares))))


def far_from(laws: Laws, node: int, parents: Ints, common: Bools) -> Bools:
    found, df = divergences(laws, node, parents, common), len(parents) + 2
    beyond = found - df / (2 * laws.sizes)
    background = np.median(beyond[common]) if common.sum() > 1 else 0.0
    clear = 2 * laws.sizes * found > chdtri(df, _CHANCE)
    return np.asarray(clear & (beyond > max(FAR, _BACKGROUND * background)))


def _tighter(laws: Laws, node: int, parents: Ints) -> int:
    """The environment where the parents explain most or, without any, where it varies least."""
    own = np.r_[parents, node]
    left = 1 / np.linalg.inv(laws.covariances[:, own[:, None], own])[:, -1, -1]
    return int(np.argmin(left / laws.covariances[:, node, node] if len(parents) else left))


def disturbed(laws: Laws, node: int, parents: Ints, kinds: Ints, known: Ints) -> Bools:
    """``kinds`` are the laws that the graph gives the environments. The plainest are the start.

    If none has the common law, it is a control, or the one that the others lie nearest to. Of two
    the data cannot tell, but experiments mostly add noise or cut links.
    """
    start, targeted, envs = kinds == COMMON, known == TARGETED, np.arange(len(kinds))
    if targeted.all():
        return targeted
    if len(kinds) == 2 and not known.any():
        start = envs == _tighter(laws, node, parents)
    elif not start.any():
        tried = np.flatnonzero(known == CONTROL if (known == CONTROL).any() else ~targeted)
        tried = tried[np.argsort(-laws.sizes[tried], kind="stable")[:_MOST_TRIED]]
        gaps = [np.sqrt(np.abs(divergences(laws, node, parents, envs == e))).sum() for e in tried]
        start = envs == tried[np.argmin(gaps)]
    far = far_from(laws, node, parents, start) | targeted
    return ~start if far.all() else far_from(laws, node, parents, ~far) | targeted
