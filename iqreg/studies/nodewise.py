"""The quantile fits of one node of a network on its parents."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import first_moments
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.across_quantiles import test_equal_slopes
from iqreg.inference.submodels import Submodels

_TAIL_LEVEL = 0.01  # about the chance of any false tail link in a network


class Node(NamedTuple):
    """Plain lists, for the cache. Matrices are by quantile and by node, with 0 for no parent."""

    slopes: list[list[float]]
    errors: list[list[float]]
    tails: dict[str, float]  # the further parents that act only in a tail, with their p-values
    pvalue: float  # of the invariance test at the median; NaN in one environment
    drift: float  # in residual scales


def _score_pvalues(submodels: Submodels, terms: TermSet, others: Sequence[int]) -> Floats:
    """The score test's p-value of each of the ``others`` at one quantile."""
    found, data, sample = submodels.fit(terms), submodels.scaled().data, submodels.sample
    columns = np.r_[found.columns[1:], np.add(others, 1)]
    gram = np.tensordot(data.omega, found.scaled.gram(columns), 1)
    means = data.gram[:, 0, columns]
    gram, k = gram - means.T * data.omega @ means, len(found.columns) - 1
    known = inverse_roots(gram[None, :k, :k])[0] @ gram[:k, k:]
    residual_variances = gram.diagonal()[k:] - np.sum(known**2, axis=0)
    sums = first_moments(data, columns[k:], sample.mass * found.solution().scores).sum(axis=0)
    variances = submodels.tau * (1 - submodels.tau) * residual_variances / sample.effective_size
    return np.where(
        residual_variances > 1e-9, chdtrc(1, sums**2 / np.maximum(variances, 1e-300)), 1.0
    )


def _tail_parent(
    fits: Sequence[Submodels], terms: TermSet, others: list[int], level: float, tolerance: float
) -> tuple[int, float] | None:
    """The best further parent, if its effect is clear at some quantile and differs between them.

    A standard deviation of it must move them apart by over ``tolerance`` of the residual scale.
    """
    pvalues = np.min([_score_pvalues(submodels, terms, others) for submodels in fits], axis=0)
    if pvalues.min() >= level:
        return None
    best = others[int(pvalues.argmin())]
    larger = [submodels.fit(terms | {best}) for submodels in fits]
    pvalue = min(found.wald_tests().pvalue(best) for found in larger)
    statistic, df = test_equal_slopes(larger, [best + 1], larger[0].sample.units)
    scaled, slopes = larger[0].scaled, [found.beta[best + 1] for found in larger]
    gram = scaled.data.gram[:, best + 1]
    sd = np.sqrt(scaled.data.omega @ (gram[:, best + 1] - gram[:, 0] ** 2)) * scaled.y_scale
    large = np.ptp(slopes) * sd > tolerance * larger[len(larger) // 2].scale()
    return (best, pvalue) if large and df and max(pvalue, chdtrc(df, statistic)) < level else None


def fit_node(
    sample: Sample,
    parents: Sequence[int],
    others: Sequence[int],
    taus: Sequence[float],
    room: int,
    tolerance: float,
) -> Node:
    """``sample.x`` is a constant and then all nodes. Up to ``room`` of the ``others`` may join.

    The slopes are those within environments, each with its own intercept.
    """
    p, terms, tails = len(sample.x) - 1, frozenset(parents), dict[str, float]()
    layout = Terms(tuple((j + 1,) for j in range(p)), (frozenset(),) * p, frozenset(), 0)
    first = Submodels(replace(sample, env_intercepts=True, partial=True), layout, taus[0])
    fits = [Submodels(first.sample, layout, tau, first.scaled()) for tau in taus]
    rest, level = list(others), _TAIL_LEVEL / (p * (p - 1) * len(taus))
    while rest and len(taus) > 1 and len(tails) < room:
        if (found := _tail_parent(fits, terms, rest, level, tolerance)) is None:
            break
        terms, tails[str(found[0])] = terms | {found[0]}, found[1]
        rest.remove(found[0])
    slopes = [submodels.fit(terms).coefficients()[1 : p + 1].tolist() for submodels in fits]
    errors = [
        np.linalg.norm(submodels.fit(terms).covariance("local").root[1 : p + 1], axis=1).tolist()
        if terms
        else [0.0] * p
        for submodels in fits
    ]
    middle = Submodels(replace(sample, partial=True), layout, 0.5).fit(terms)
    return Node(slopes, errors, tails, middle.test().pvalue, middle.drift() / middle.scale())
