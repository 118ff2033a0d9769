"""Prediction errors and conformal intervals at an environment that the fit has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._typing import Floats
from iqreg.core.pooled import fit_pooled
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.estimators.heldout import environment_folds
from iqreg.estimators.record import Record
from iqreg.inference.site_fits import fit_sites
from iqreg.inference.submodels import Submodel
from iqreg.studies.column_subset import ColumnSubset


def new_site_root(found: Submodel) -> Floats:
    """A root, over all design columns, of how a new site's coefficients differ from the mean."""
    root = np.zeros((len(found.sample.x), len(found.columns)))
    if len(found.columns):
        root[found.columns] = fit_sites(found).between_root() * np.sqrt(1 + 1 / found.sample.n_env)
    return root


def _conformity_scores(sample: Sample, fits: Sequence[Floats]) -> Floats:
    """How far each row falls outside the interval between two fits."""
    above, below = np.sort([sample.residuals(b) for b in fits], axis=0)
    return np.asarray(np.maximum(-below, above))


def aside_of(ends: Sequence[Record]) -> list[int]:
    return sorted(set[int]().union(*(record.aside for record in ends)))


def aside_margins(sample: Sample, ends: Sequence[Record], coverage: float) -> Floats:
    """By environment, how far both ends must move out to cover one that was set aside."""
    margins, aside = np.zeros(sample.n_env), aside_of(ends)
    scores = _conformity_scores(sample, [record.coefficients for record in ends])
    margins[aside] = np.maximum(sample.env_quantiles(scores, coverage, aside), 0)
    return margins


def interval_margin(sample: Sample, terms: Terms, ends: Sequence[Record], coverage: float) -> float:
    """How far to move both ends of an interval out, so that it covers at a new environment.

    Both quantiles are refitted without each environment in turn, and its rows are scored by how
    far they fall outside. The margin is a quantile of the scores, in which every environment
    weighs the same, as in the hierarchical conformal prediction of Lee, Barber and Willett.
    Their guarantee also puts one environment's weight at infinity. That is left out here: with a
    dozen environments it would make an 80% interval cover about 85%.

    Environments that the fit set aside are scored too, since a new one may be as far out.
    Those that the user named are not.
    """
    aside, p = aside_of(ends), len(sample.x)
    subset = ColumnSubset(
        sample.without(aside), terms, ends[0].options.tau, ends[0].terms | ends[1].terms
    )
    submodels, screen = subset.submodels, subset.screen
    supports = [submodels.terms.support(screen.narrow_terms(end.terms)) for end in ends]
    used = np.flatnonzero(~np.isin(sample.env, aside))
    fold = environment_folds(submodels.sample, subset.fit(ends[0].terms).solution().residuals)
    scores = _conformity_scores(sample, [record.coefficients[:p] for record in ends])
    for label in np.unique(fold):
        train = submodels.scaled().without(np.flatnonzero(fold == label).tolist())
        rows = used[submodels.sample.per_row(fold == label)]
        fits = [
            fit_pooled(train, end.options.tau, own, reported=True)
            for end, own in zip(ends, supports, strict=True)
        ]
        refitted = [screen.wide_rows(train.coefficients(fit.beta))[:p] for fit in fits]
        scores[rows] = _conformity_scores(sample.take(rows), refitted)
    named = ends[0].options.set_aside or ()
    scores, sample = scores[~np.isin(sample.env, named)], sample.without(named)
    alike = replace(sample, env_weights=np.full(sample.n_env, 1 / sample.n_env))
    return max(float(alike.quantiles(scores, [coverage])[0]), 0.0)
