"""A fit's record, with its post-estimation statistics deferred until they are read.

The record is in the numbering of all terms, even if the fit screened them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from iqreg._parallel import postponed
from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.curves.shape_selection import nonlinear_terms
from iqreg.estimators.fit import Fit
from iqreg.estimators.grades import graded
from iqreg.estimators.options import Tuner
from iqreg.estimators.record import (
    CandidateSet,
    Details,
    Invariance,
    Losses,
    Names,
    Objective,
    OmittedTerms,
    Record,
    Search,
)
from iqreg.estimators.selection_cautions import cautions
from iqreg.inference.diagnostics import null_loss
from iqreg.inference.invariance import ChiSquared
from iqreg.inference.sandwich import Covariance
from iqreg.search.outcome import RUNNERS_UP
from iqreg.selection.explanation import SCREENED_OUT, LeftOut
from iqreg.selection.roles import Role, roles, untested_roles
from iqreg.selection.rule import NOT_TESTED

T = TypeVar("T")


def record_of(fit: Fit, names: Names, n_jobs: int | None = None) -> Record:
    def later(work: Callable[[Fit], T]) -> Callable[[], T]:
        return postponed(partial(work, fit), n_jobs)

    screen, units = fit.screen, fit.submodels.sample.units
    own_names = Names(
        [names.columns[j] for j in screen.columns.tolist()],
        [names.terms[t] for t in screen.terms],
        names.environments,
        names.response,
    )
    return Record(
        options=fit.options,
        terms=fit.selected,
        coefficients=screen.wide_rows(fit.coefficients()),
        gamma=fit.tuning.chosen.gamma,
        rule="common" if fit.tuning.given else fit.options.tuner.value,
        aside=tuple(fit.aside),
        converged=fit.estimate.converged,
        cautions=tuple(cautions(fit, own_names, names)),
        screened=frozenset(screen.terms) if fit.screen.dropped_any else None,
        roles=cache(later(_roles)),
        null_space=None if (basis := fit.null_space()) is None else screen.wide_rows(basis),
        clusters=units.n_clusters if fit.aside and units.cells else None,
        n_jobs=n_jobs,
        details=Details(
            search=later(_search),
            objective=later(_objective),
            covariance=later(_covariance),
            test=later(_test),
            losses=later(_losses),
            pooled=later(lambda fit: screen.wide_rows(fit.pooled_estimates())),
            tuning=later(_candidates),
            explanation=later(_explanation),
            bent=later(_bent),
            invariance=later(_invariance),
            omissions=later(_omitted_terms),
        ),
    )


def _gates(fit: Fit, own: Floats | None) -> Floats | None:
    """The step, and then a column for each free term; 0 for those screened out."""
    if own is None:
        return None
    screen, layout = fit.screen, fit.whole.terms
    free = sorted(set(range(screen.n_terms)) - screen.wide_terms(layout.keep))
    gates = np.zeros((len(own), 1 + len(free)))
    gates[:, [0, *(1 + free.index(screen.terms[t]) for t in layout.free)]] = own
    return gates


def _search(fit: Fit) -> Search:
    if (run := fit.tuning.chosen.outcome) is not None:
        return Search(run.optimizer, run.completed, fit.n_solves, _gates(fit, run.gates))
    name = "moments" if fit.options.tuner is Tuner.RULE and not fit.tuning.given else "none"
    return Search(name, fit.tuning.completed, fit.n_solves + fit.n_ranked, None)


def _objective(fit: Fit) -> Objective:
    chosen, estimator = fit.tuning.chosen, fit.estimator
    submodel, outcome = fit.submodel(), chosen.outcome
    if outcome is None and not (chosen.gamma or fit.options.bandwidth):
        return Objective(submodel.loss() / (submodel.scale() if estimator.refits else 1.0), 0.0, ())
    if outcome is None:
        others = [c.terms for c in fit.tuning.shown() if c.terms != fit.terms]
        rivals = sorted(others, key=fit.selector.rule.value)[:RUNNERS_UP]
        outcome = estimator.solve(chosen.gamma, fit.terms, rivals)
    setting, spec = estimator.objective(chosen.gamma)
    runners_up = tuple((fit.screen.wide_terms(s), value) for s, value in outcome.runners_up)
    return Objective(outcome.solution.value, spec.h * setting.scaled.y_scale, runners_up)


def _covariance(fit: Fit) -> Covariance:
    covariance = fit.covariance()
    return covariance._replace(root=fit.screen.wide_rows(covariance.root))


def _test(fit: Fit) -> ChiSquared:
    if fit.whole.sample.n_env == 1:
        return ChiSquared(np.nan, 0, np.full(1, np.nan))
    test = fit.submodel().test()
    return replace(test, shares=fit.by_environment(test.shares, np.nan))


def _invariance(fit: Fit) -> Invariance:
    if fit.whole.sample.n_env == 1:
        return Invariance(NOT_TESTED, np.nan, np.nan)
    return Invariance.of(fit.selector.rule, fit.terms)


def _losses(fit: Fit) -> Losses:
    submodels = fit.submodels
    own = submodels.sample.mean(submodels.sample.response.loss(fit.residuals(), submodels.tau))
    pooled = min(own, submodels.fit_full().loss())
    null = null_loss(submodels.sample, submodels.tau)
    if submodels.sample.response.imputed.any():  # then no fit minimises the working values' loss
        null = max(null, submodels.fit(frozenset()).loss())
    return Losses(own, pooled, null)


def _candidates(fit: Fit) -> tuple[CandidateSet, ...]:
    shown, rows = fit.tuning.shown(), []
    for c, held_out in zip(shown, fit.tuning.held_out or [np.nan] * len(shown), strict=True):
        own, terms = fit.submodels.fit(c.terms), fit.screen.wide_terms(c.terms)
        loss, pvalue, chosen = own.loss(), own.test().pvalue, c is fit.tuning.chosen
        rows.append(CandidateSet(c.gamma, terms, loss, pvalue, held_out, chosen, own.drift()))
    return tuple(rows)


def _explanation(fit: Fit) -> tuple[LeftOut, ...]:
    terms = fit.screen.terms
    rows = [replace(row, term=terms[row.term]) for row in fit.explanation()]
    unseen = set(range(fit.screen.n_terms)).difference(terms)
    rows += [LeftOut(term, SCREENED_OUT, *[np.nan] * 5) for term in unseen]
    return tuple(sorted(rows, key=lambda row: row.term))


def _omitted_terms(fit: Fit) -> OmittedTerms:
    own = OmittedTerms.of(fit.submodels, fit.terms, fit.explanation(), fit.covariance())
    terms, columns = fit.screen.terms, fit.screen.columns.tolist()
    return OmittedTerms(
        tuple(replace(row, column=columns[row.column]) for row in own.varying),
        tuple(replace(row, term=terms[row.term], column=columns[row.column]) for row in own.moves),
    )


def _bent(fit: Fit) -> TermSet:
    submodels, screen = fit.submodels, fit.screen
    terms = replace(submodels.terms, may_bend=screen.narrow_terms(fit.unscreened.terms.may_bend))
    return screen.wide_terms(nonlinear_terms(submodels.sample, terms, fit.terms, submodels.tau))


def _roles(fit: Fit) -> tuple[Role, ...]:
    if fit.whole.sample.n_env == 1:
        return untested_roles(fit.submodel())
    left_out = {fit.screen.terms[t]: reason for t, reason in fit.reasons().items()}
    rows = roles(fit.unscreened, fit.screen, fit.selector, fit.selected, fit.verdict(), left_out)
    lines = fit.unscreened.terms.may_bend
    return graded(rows, fit.screen, fit.selector, fit.options.cov_type, lines)
