"""The Wald test that a term's coefficients are the same at several quantiles."""

from collections.abc import Mapping

import numpy as np

from iqreg._typing import Floats
from iqreg.core.kernels import smoothed_loss
from iqreg.core.terms import TermSet
from iqreg.inference.covariance import cluster_sums, invert, kernel_bread
from iqreg.inference.evidence import Evidence


def _influence(evidence: Evidence, terms: TermSet, term: int) -> tuple[Floats, Floats, Floats]:
    """A term's coefficients, each row's leverage on them, and each row's score."""
    scaled, tau, fit = evidence.scaled, evidence.tau, evidence.fit(terms)
    columns, own = evidence.terms.support(terms), list(evidence.terms.columns[term])
    inverse = invert(kernel_bread(scaled, columns, tau, fit.beta, fit.residuals))
    score = smoothed_loss(fit.residuals, tau, fit.h)[1]
    inverse = inverse[[scaled.positions(columns).tolist().index(j) for j in own]]
    leverage = np.empty((len(score), len(own)))
    for e, rows, block in scaled.blocks(columns):
        leverage[rows] = (inverse[:, scaled.slots(len(columns), e)] @ block).T
    return fit.beta[own], leverage * scaled.sample.mass[:, None], score


def equal_across(
    evidence: Mapping[float, Evidence], selected: Mapping[float, TermSet], term: int
) -> tuple[float, int]:
    """The statistic and its degrees of freedom.

    At each tau the selected set is refitted with the term in it, so that a term which was
    left out still has an estimate. The rows' influences give the joint covariance.
    """
    taus = np.array(list(selected))
    first = evidence[taus[0]]
    parts = [_influence(evidence[t], first.terms.including(selected[t], term), term) for t in taus]
    estimates, width = np.concatenate([part[0] for part in parts]), len(parts[0][0])
    if (groups := first.sample.groups) is None:
        leverage = np.hstack([part[1] for part in parts])
        stacked = np.array([part[2] for part in parts])
        scores = (stacked * first.sample.mass) @ stacked.T
        covariance = leverage.T @ leverage * np.kron(scores, np.ones((width, width)))
    else:
        rows = np.hstack([leverage * score[:, None] for _, leverage, score in parts])
        totals = cluster_sums(groups, rows, int(groups.max()) + 1)
        covariance = totals.T @ totals
    contrast = np.kron(np.diff(np.eye(len(taus)), axis=0), np.eye(width))
    difference = contrast @ estimates
    solution, _, rank, _ = np.linalg.lstsq(
        contrast @ covariance @ contrast.T, difference, rcond=None
    )
    return float(difference @ solution), int(rank)
