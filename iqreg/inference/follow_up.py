"""Which coefficients the follow-up of a censored response identifies at one quantile.

A quantile is identified by the rows that were observed as far as the fit. A group
with a coefficient of its own, such as a treatment arm, must also have a Kaplan-Meier curve that
reaches tau. Otherwise its coefficient would come from the other groups' distribution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.aliasing import null_space_of
from iqreg.core.rows import second_moments
from iqreg.core.scaling import standardised
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.submodels import Submodel

Range = tuple[float, float]


class Level(NamedTuple):
    term: int
    columns: Sequence[int]
    row: int  # one of its rows
    reach: Range


class FollowUp(NamedTuple):
    """The groups that do not reach tau, each with the quantiles that it does."""

    table: Range | None = None
    environments: tuple[tuple[int, Range], ...] = ()
    levels: tuple[Level, ...] = ()
    null_space: Floats | None = None  # the changes of the coefficients that the rows cannot see
    untestable: TermSet = frozenset()  # the terms with under two levels that reach tau


def reaches(reach: Range, tau: float) -> bool:
    return reach[0] - 1e-9 <= tau <= reach[1] + 1e-9


def follow_up(fit: Submodel, terms: Terms | None = None) -> FollowUp:
    """Given all ``terms``, the levels of those that the fit leaves out are checked too."""
    sample, response = fit.sample, fit.scaled.response
    if not response.imputed.any():
        return FollowUp()
    r = fit.solution().residuals
    sides, informative = response.followed_up(r), np.ones(len(r), bool)

    def short(rows: Ints | slice, has_coefficient: bool) -> Range | None:
        if reaches(reach := response[rows].estimable_range(r[rows], sample.mass[rows]), fit.tau):
            return None
        informative[rows] &= not has_coefficient
        return reach

    table = short(slice(None), True)
    environments = [
        (e, reach)
        for e in range(sample.n_env)
        if (reach := short(sample.rows(e), sample.env_intercepts))
    ]
    levels, untestable = [], set()
    for term, columns in fit.columns_of.items() if terms is None else enumerate(terms.columns):
        if columns and (codes := sample.level_codes(columns)) is not None:
            by_level = [np.flatnonzero(codes == code) for code in np.unique(codes)]
            found = [
                Level(term, columns, int(rows[0]), reach)
                for rows in by_level
                if (reach := short(rows, term in fit.columns_of))
            ]
            levels += found
            if found and len(by_level) - len(found) < 2:
                untestable.add(term)
    bases = [_null_space(fit, informative & rows) for rows in sides]
    basis = np.hstack(bases)
    return FollowUp(
        table,
        tuple(environments),
        tuple(levels),
        basis if basis.size else None,
        frozenset(untestable),
    )


def _unit_vectors(size: int, positions: Ints) -> Floats:
    return np.asarray(np.arange(size)[:, None] == positions, float)


def _clearly_full_rank(fit: Submodel, rows: Bools) -> bool:
    """By the Gram matrix, which is cheaper than the QR that decides any doubtful case."""
    blocks = second_moments(fit.scaled.data, fit.columns, fit.sample.mass * rows)
    gram = blocks.sum(axis=0)
    if fit.sample.env_intercepts:
        means = blocks[:, 0] / np.maximum(blocks[:, :1, 0], 1e-300)
        gram = (gram - means.T @ blocks[:, 0])[1:, 1:]
    return bool(np.all(np.linalg.eigvalsh(gram) > 1e-6))


def _null_space(fit: Submodel, rows: Bools) -> Floats:
    """Of the design in just these rows: a row per column, and then per environment."""
    sample, columns, p = fit.sample, fit.columns, len(fit.sample.x)
    present = np.logical_or.reduceat(rows, sample.starts[:-1])
    absent = np.flatnonzero(~present) if sample.env_intercepts else np.empty(0, np.int64)
    basis = _unit_vectors(p + sample.n_env, p + absent)
    if not rows.any():
        basis = np.hstack([basis, _unit_vectors(len(basis), columns)])
    elif not _clearly_full_rank(fit, rows):
        own = null_space_of(standardised(sample.take(np.flatnonzero(rows))), columns)
        if own is not None:
            basis = np.hstack([basis, np.insert(own, p + np.cumsum(present)[~present], 0, axis=0)])
    if len(absent):
        basis[sample.intercept, : len(absent)] = sample.env_weights[absent]
    return basis
