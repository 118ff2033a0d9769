"""The few variables that a graph around the response is made of."""

from collections.abc import Sequence

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.rows import first_moments
from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet

_USUAL, _MOST = 10, 12  # nodes; each doubles the work


def _within(scaled: Scaled) -> Floats:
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


def _inverse(covariance: Floats) -> Floats:
    unit = np.sqrt(covariance.diagonal()) + (covariance.diagonal() == 0)
    units = np.outer(unit, unit)
    return np.linalg.inv(covariance / units + 1e-9 * np.eye(len(unit))) / units


def _beyond_main_effects(within: Floats, terms: Terms) -> Floats:
    """The matrix that takes from each interaction's columns what its main effects explain."""
    basis = np.eye(len(within))
    for columns, needs in zip(terms.columns, terms.requires, strict=True):
        if len(lower := np.array([1 + j for term in needs for j in terms.columns[term]])):
            own, inverse = np.add(columns, 1), _inverse(within[np.ix_(lower, lower)])
            basis[np.ix_(own, lower)] = -within[np.ix_(own, lower)] @ inverse
    return basis


class Nodes:
    """A term with several columns is its least-squares contribution to y.

    One that is constant within environments has no law there, and is never a node.
    """

    def __init__(self, scaled: Scaled, terms: Terms) -> None:
        self._scaled, within = scaled, _within(scaled)
        basis = _beyond_main_effects(within, terms)  # so that no coding changes a node
        slopes, loadings = _inverse(basis @ within @ basis.T)[0], [basis[0]]
        for own in (np.add(columns, 1) for columns in terms.columns):
            loadings.append(slopes[own] @ basis[own] if len(own) > 1 else basis[own[0]])
        self._loadings = np.array(loadings)  # y, and then each term
        covariance = self._loadings @ within @ self._loadings.T
        inverse = _inverse(covariance)
        self._usable = (covariance.diagonal()[1:] > 0) & (covariance[0, 0] > 0)
        self._links = (inverse**2 / np.outer(inverse.diagonal(), inverse.diagonal()))[:, 1:]

    def can_hold(self, terms: TermSet) -> bool:
        return bool(self._usable[list(terms)].all())

    def choose(self, sets: Sequence[TermSet]) -> list[int]:
        """The terms of these sets, strongest first; then those most closely linked to a node."""
        nodes, usable = list[int](), self._usable.copy()
        for terms in sets:
            nodes += sorted((t for t in terms if usable[t]), key=lambda t: -self._links[0, t])
            usable[nodes] = False
        while 1 + len(nodes) < _USUAL and usable.any():
            links = self._links[[0, *(1 + t for t in nodes)]].max(axis=0)
            nodes.append(int(np.where(usable, links, -1).argmax()))
            usable[nodes] = False
        return nodes[: _MOST - 1]

    def values(self, nodes: Sequence[int], rows: Ints) -> Floats:
        """(1 + nodes, rows), with y first."""
        out = [self._scaled.data.y[rows]]
        for term in nodes:
            columns = np.flatnonzero(self._loadings[1 + term, 1:])
            out.append(self._loadings[1 + term, 1 + columns] @ self._scaled.values(columns, rows))
        return np.array(out)
