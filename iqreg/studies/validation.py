"""Fits that each leave one environment out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.aliasing import identified
from iqreg.core.pooled import fit_pooled
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.basis_expansion import choose_shapes, expand_basis
from iqreg.estimators.options import Options
from iqreg.estimators.steps import fit_sample
from iqreg.inference.submodels import Submodels

_ONE_BY_ONE, _FOLDS = 20, 5  # beyond that many environments, terms are selected in so many folds


class Fold(NamedTuple):
    terms: TermSet
    fallback: bool
    scores: list[float]  # the held-out loss and coverage of the fit, then of the pooled fit
    screened: bool


def _scores(sample: Sample, e: int, tau: float, fits: list[Floats]) -> list[float]:
    rows = sample.rows(e)
    response, w = sample.response[rows].reported, sample.weights[rows]
    residuals = (response.values - b[: len(sample.x)] @ sample.x[:, rows] for b in fits)
    return [
        float(w @ v) for r in residuals for v in (response.loss(r, tau), response.below(r, tau, w))
    ]


def _refit(whole: Submodels, terms: TermSet, without: list[int]) -> Floats:
    """The fit on all rows is only the start. The answer is exact, so it does not leak."""
    fit, rest = whole.fit(terms), whole.scaled().without(without)
    columns = identified(rest, fit.columns)
    close = len(columns) == len(fit.columns)
    start = np.delete(fit.reported().beta, np.add(without, len(whole.sample.x))) if close else None
    refit = fit_pooled(rest, whole.tau, columns, start, close=close, reported=True)
    return rest.coefficients(refit.beta)


def _expand_without(
    sample: Sample, terms: Terms, flexible: Terms | None, options: Options, held: Sequence[int]
) -> tuple[Sample, Terms]:
    if flexible is None:
        return sample, terms
    return expand_basis(
        sample, terms, choose_shapes(sample.without(held), flexible, options, [options.tau])
    )


def _leave_out(
    sample: Sample, terms: Terms, flexible: Terms | None, options: Options, held: list[int]
) -> dict[int, Fold]:
    """Select without all those ``held``; then fit the coefficients without each in turn."""
    others = sorted(set(range(sample.n_env)).difference(held))
    sample, terms = _expand_without(sample, terms, flexible, options, held)
    fit = fit_sample(sample.without(held), terms, options)
    folds = {}
    whole, aside = Submodels(sample, terms, options.tau), {others[e] for e in fit.aside}
    for e in held:
        if len(held) == 1 or fit.screened or fit.estimate.spec:
            fits = [fit.by_column(fit.coefficients()), fit.by_column(fit.pooled_coefficients())]
        else:
            pooled = _refit(whole, terms.everything, [e])
            same = fit.terms == terms.everything and not aside
            fits = [pooled if same else _refit(whole, fit.terms, sorted({e, *aside})), pooled]
        folds[e] = Fold(
            fit.selected, fit.fell_back(), _scores(sample, e, options.tau, fits), fit.screened
        )
    return folds


def cross_validate(
    sample: Sample,
    terms: Terms,
    flexible: Terms | None,
    options: Options,
    folds: int | None,
    workers: Workers,
) -> list[Fold]:
    """A result per environment. They are assigned to folds by size, in which y has no say.

    Those that are named in ``set_aside`` are scored, but no fit sees them. ``flexible``
    marks any terms whose shapes each fold chooses.
    """
    if named := options.set_aside:
        options = replace(options, set_aside=())
        results = cross_validate(sample.without(named), terms, flexible, options, folds, workers)
        sample, terms = _expand_without(sample, terms, flexible, options, named)
        fit = fit_sample(sample.without(named), terms, options)
        fits = [fit.by_column(fit.coefficients()), fit.by_column(fit.pooled_coefficients())]
        for e in sorted(named):
            scores = _scores(sample, e, options.tau, fits)
            results.insert(e, Fold(fit.selected, fit.fell_back(), scores, fit.screened))
        return results
    n = min(folds or (sample.n_env if sample.n_env <= _ONE_BY_ONE else _FOLDS), sample.n_env)
    order = np.argsort(sample.sizes, kind="stable")
    tasks = [(sample, terms, flexible, options, sorted(order[i::n].tolist())) for i in range(n)]
    found = {
        e: fold
        for part in workers.run(_leave_out, tasks, "cross-validation")
        for e, fold in part.items()
    }
    return [found[e] for e in range(sample.n_env)]
