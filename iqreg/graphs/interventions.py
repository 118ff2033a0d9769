"""Detection of intervention targets: large changes in a node's conditional distribution."""

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Bools, Floats, Ints
from iqreg.graphs.local_scores import CONTROL, INVARIANT, TARGETED, UNTARGETED
from iqreg.graphs.moments import Moments

_MIN_DIVERGENCE = 0.125  # that of a mean shift by half a standard deviation
_MIN_RATIO = 10.0  # to the median divergence of the reference environments
_TEST_LEVEL = 1e-4
_MAX_MEDOIDS = 20  # candidates for the reference environment


def kl_divergences(moments: Moments, node: int, parents: Ints, reference: Bools) -> Floats:
    """Of each environment's Gaussian model of node | parents from the pooled ``reference``."""
    family = np.r_[parents, node]
    w = moments.sizes * reference / (moments.sizes @ reference)
    covariances, means = moments.covariances[:, family[:, None], family], moments.means[:, family]
    means = means - w @ means
    second = covariances + means[:, :, None] * means[:, None]
    b = np.linalg.inv(np.tensordot(w, second, 1))[-1]
    mse, variances = b @ second @ b / b[-1] ** 2, 1 / np.linalg.inv(covariances)[:, -1, -1]
    return np.asarray(0.5 * (mse / (w @ mse) - 1 - np.log(variances / (w @ mse))))


def shifted_from(moments: Moments, node: int, parents: Ints, reference: Bools) -> Bools:
    """Environments whose divergence is large, and significant by a likelihood-ratio test."""
    kl, df = kl_divergences(moments, node, parents, reference), len(parents) + 2
    debiased = kl - df / (2 * moments.sizes)
    background = np.median(debiased[reference]) if reference.sum() > 1 else 0.0
    significant = 2 * moments.sizes * kl > chdtri(df, _TEST_LEVEL)
    return np.asarray(significant & (debiased > max(_MIN_DIVERGENCE, _MIN_RATIO * background)))


def _least_noisy(moments: Moments, node: int, parents: Ints) -> int:
    """The environment with the largest R-squared or, without parents, the least variance."""
    family, covariances = np.r_[parents, node], moments.covariances
    residual = 1 / np.linalg.inv(covariances[:, family[:, None], family])[:, -1, -1]
    return int(np.argmin(residual / covariances[:, node, node] if len(parents) else residual))


def _outlying(moments: Moments, node: int, parents: Ints, types: Ints, status: Ints) -> Bools:
    """Environments that are shifted from those of invariant mechanism type.

    If there are none, the reference is the medoid. Of two environments it is not identified, and
    the less noisy is taken: interventions mostly add noise or remove edges.
    """
    reference, targeted, envs = types == INVARIANT, status == TARGETED, np.arange(len(types))
    if len(types) == 2 and targeted.any():
        reference = ~targeted
    elif len(types) == 2 and (status == UNTARGETED).sum() == 1:
        reference = status != UNTARGETED
    elif len(types) == 2:
        reference = envs == _least_noisy(moments, node, parents)
    elif not reference.any():
        tried = np.flatnonzero(~targeted)
        tried = tried[np.argsort(-moments.sizes[tried], kind="stable")[:_MAX_MEDOIDS]]
        divergences = (kl_divergences(moments, node, parents, envs == e) for e in tried)
        reference = envs == tried[np.argmin([np.sqrt(np.abs(kl)).sum() for kl in divergences])]
    shifted = shifted_from(moments, node, parents, reference) | targeted
    return ~reference if shifted.all() else shifted_from(moments, node, parents, ~shifted)


def intervened_in(moments: Moments, node: int, parents: Ints, types: Ints, status: Ints) -> Bools:
    """Environments that are targeted, or in which the node's mechanism stands out.

    It must also be shifted from any controls. If a control itself stands out, that alone counts.
    """
    targeted, control = status == TARGETED, status == CONTROL
    if targeted.all():
        return targeted
    shifted = _outlying(moments, node, parents, types, status)
    if control.any():
        from_controls = shifted_from(moments, node, parents, control) & ~control
        shifted = from_controls if shifted[control].any() else shifted & from_controls
    return shifted | targeted


def differs_from_controls(moments: Moments, node: int, status: Ints) -> Bools:
    """Where the node's marginal mean or variance differs. Without controls, everywhere."""
    if not (control := status == CONTROL).any():
        return ~control
    kl = kl_divergences(moments, node, np.arange(0), control)
    sizes = 1 / (1 / moments.sizes + 1 / (moments.sizes @ control))
    return np.asarray((2 * sizes * kl > chdtri(2, _TEST_LEVEL)) & ~control)
