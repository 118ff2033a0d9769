"""The nodes of the graph around the response: which terms enter, and as which variables."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.rows import first_moments
from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet

_DEFAULT_NODES, _MAX_NODES = 10, 12  # each further node doubles the work


def _within_covariance(scaled: Scaled) -> Floats:
    """The covariance of y and the columns within environments; 0 for what is constant there."""
    sample, data, p = scaled.sample, scaled.data, scaled.data.n_columns
    columns, moments = np.arange(p), np.empty((p + 1, p + 1))
    moments[1:, 1:] = np.tensordot(data.omega, data.gram[:, :p, :p], 1)
    moments[0, 1:] = moments[1:, 0] = first_moments(data, columns, sample.mass * data.y).sum(axis=0)
    moments[0, 0] = sample.mean(data.y**2)
    means = np.c_[sample.env_sums(data.w * data.y), first_moments(data, columns, data.w)]
    within = moments - means.T * data.omega @ means
    varies = within.diagonal() > 1e-9 * moments.diagonal()
    return within * np.outer(varies, varies)


def _ridge_inverse(covariance: Floats) -> Floats:
    sd = np.sqrt(covariance.diagonal()) + (covariance.diagonal() == 0)
    scales = np.outer(sd, sd)
    return np.linalg.inv(covariance / scales + 1e-9 * np.eye(len(sd))) / scales


def _residualise_interactions(within: Floats, terms: Terms) -> Floats:
    """The linear map from each interaction's columns to their residuals on its main effects."""
    basis = np.eye(len(within))
    for columns, main_effects in zip(terms.columns, terms.requires, strict=True):
        if len(lower := np.array([1 + j for term in main_effects for j in terms.columns[term]])):
            block, inverse = np.add(columns, 1), _ridge_inverse(within[np.ix_(lower, lower)])
            basis[np.ix_(block, lower)] = -within[np.ix_(block, lower)] @ inverse
    return basis


class TermNodes:
    """One scalar node per term: for several columns, their least-squares contribution to y.

    A term that is constant within environments is not eligible.
    """

    def __init__(self, scaled: Scaled, terms: Terms) -> None:
        self._scaled, within = scaled, _within_covariance(scaled)
        basis = _residualise_interactions(within, terms)  # makes nodes independent of the coding
        slopes, loadings = _ridge_inverse(basis @ within @ basis.T)[0], [basis[0]]
        for block in (np.add(columns, 1) for columns in terms.columns):
            loadings.append(slopes[block] @ basis[block] if len(block) > 1 else basis[block[0]])
        self._loadings = np.array(loadings)  # y, and then each term
        self._covariance = covariance = self._loadings @ within @ self._loadings.T
        precision = _ridge_inverse(covariance)
        self._varies = (covariance.diagonal()[1:] > 0) & (covariance[0, 0] > 0)
        diagonal = precision.diagonal()
        self._partial_r2 = (precision**2 / np.outer(diagonal, diagonal))[:, 1:]

    def eligible(self, terms: TermSet) -> bool:
        return bool(self._varies[list(terms)].all())

    def batches(self, sets: Sequence[TermSet]) -> list[TermSet]:
        """The nodes of each graph: the terms of ``sets`` by their partial correlation with y.

        A small graph is filled with other terms, by their partial correlation with a node.
        """
        nodes, unused = list[int](), self._varies.copy()
        for terms in sets:
            nodes += sorted((t for t in terms if unused[t]), key=lambda t: -self._partial_r2[0, t])
            unused[nodes] = False
        while 1 + len(nodes) < _DEFAULT_NODES and unused.any():
            strength = self._partial_r2[[0, *(1 + t for t in nodes)]].max(axis=0)
            nodes.append(int(np.where(unused, strength, -1).argmax()))
            unused[nodes] = False
        size = _DEFAULT_NODES - 2  # beside y and the sum of the others
        first = _MAX_NODES - 1 if np.sum(self._varies[list(sets[0])]) < _MAX_NODES else size
        ends = [0, *range(first, len(nodes), size), len(nodes)]
        return [frozenset(nodes[lo:hi]) for lo, hi in pairwise(ends) if hi > lo]

    def values(self, nodes: Sequence[int], rest: TermSet, rows: Ints) -> Floats:
        """(variables, rows): y, the ``nodes``, and the ``rest``'s least-squares part of y."""
        loadings = list(self._loadings[np.add(nodes, 1), 1:])
        if others := [1 + t for t in sorted(rest) if self._varies[t]]:
            both = np.r_[0, others, np.add(nodes, 1)]
            slopes = _ridge_inverse(self._covariance[np.ix_(both, both)])[0, 1 : 1 + len(others)]
            loadings.append(slopes @ self._loadings[others, 1:])
        out = [self._scaled.data.y[rows]]
        for each in loadings:
            columns = np.flatnonzero(each)
            out.append(each[columns] @ self._scaled.values(columns, rows))
        return np.array(out)
