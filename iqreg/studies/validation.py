"""Fits that each leave one environment out."""

from collections import ChainMap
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
from iqreg.estimators.fit import Fit
from iqreg.estimators.options import Options
from iqreg.estimators.steps import fit_sample
from iqreg.inference.submodels import Submodels

_ONE_BY_ONE, _FOLDS = 20, 5  # beyond that many environments, terms are selected in so many folds


class Fold(NamedTuple):
    terms: TermSet
    fallback: bool
    scores: list[float]  # the held-out loss and coverage of the fit, then of the pooled fit
    screened: bool


def _refit(whole: Submodels, terms: TermSet, without: list[int]) -> Floats:
    """The fit on all rows is only the start. The answer is exact, so it does not leak."""
    fit, rest = whole.fit(terms), whole.scaled().without(without)
    columns = identified(rest, fit.columns)
    close = len(columns) == len(fit.columns)
    start = np.delete(fit.reported().beta, np.add(without, len(whole.sample.x))) if close else None
    refit = fit_pooled(rest, whole.tau, columns, start, close=close, reported=True)
    return rest.coefficients(refit.beta)


def _fit_without(
    sample: Sample, terms: Terms, flexible: Terms | None, options: Options, held: Sequence[int]
) -> tuple[Sample, Fit]:
    """All rows, with the shapes that the others call for; and the fit of those others."""
    if flexible is not None:
        shapes = choose_shapes(sample.without(held), flexible, options, [options.tau])
        sample, terms = expand_basis(sample, terms, shapes)
    return sample, fit_sample(sample.without(held), terms, options)


def _fold(sample: Sample, e: int, fit: Fit, refits: list[Floats] | None = None) -> Fold:
    """Environment e's scores, under the fit's own coefficients unless there are ``refits``."""
    fits = refits or [fit.by_column(fit.coefficients()), fit.by_column(fit.pooled_coefficients())]
    rows, tau, scores = sample.rows(e), fit.options.tau, []
    response, w = sample.response[rows].reported, sample.weights[rows]
    for r in (response.values - b[: len(sample.x)] @ sample.x[:, rows] for b in fits):
        scores += [float(w @ response.loss(r, tau)), response.share_below(r, tau, w)]
    return Fold(fit.selected, fit.fell_back(), scores, fit.screen.dropped_any)


def _leave_out(
    sample: Sample, terms: Terms, flexible: Terms | None, options: Options, held: list[int]
) -> dict[int, Fold]:
    """Select without all those ``held``; then fit the coefficients without each in turn."""
    others = sorted(set(range(sample.n_env)).difference(held))
    sample, fit = _fit_without(sample, terms, flexible, options, held)
    if len(held) == 1 or fit.screen.dropped_any or fit.estimate.spec:
        return {e: _fold(sample, e, fit) for e in held}
    whole, folds = Submodels(sample, fit.unscreened.terms, options.tau), {}
    aside = {others[e] for e in fit.aside}
    for e in held:
        pooled = _refit(whole, whole.terms.everything, [e])
        same = fit.terms == whole.terms.everything and not aside
        own = pooled if same else _refit(whole, fit.terms, sorted({e, *aside}))
        folds[e] = _fold(sample, e, fit, [own, pooled])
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
        sample, fit = _fit_without(sample, terms, flexible, options, named)
        for e in sorted(named):
            results.insert(e, _fold(sample, e, fit))
        return results
    n = min(folds or (sample.n_env if sample.n_env <= _ONE_BY_ONE else _FOLDS), sample.n_env)
    order = np.argsort(sample.sizes, kind="stable")
    tasks = [(sample, terms, flexible, options, sorted(order[i::n].tolist())) for i in range(n)]
    by_env = ChainMap(*workers.run(_leave_out, tasks, "cross-validation"))
    return [by_env[e] for e in range(sample.n_env)]
