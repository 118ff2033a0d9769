"""From a fit to its record, in the numbering of all terms even if it screened them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from iqreg._parallel import postponed
from iqreg._typing import Floats
from iqreg.core.kernels import check_loss
from iqreg.core.terms import TermSet
from iqreg.curves.finding import clearly_bent
from iqreg.estimators.cautions import cautions
from iqreg.estimators.fit import Fit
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
from iqreg.inference.diagnostics import null_loss
from iqreg.inference.invariance import ChiSquared
from iqreg.inference.sandwich import Covariance
from iqreg.selection.explanation import SCREENED_OUT, LeftOut
from iqreg.selection.roles import Role, roles

T = TypeVar("T")

_RUNNERS_UP = 5


def record_of(fit: Fit, names: Names, n_jobs: int | None = None) -> Record:
    def later(work: Callable[[Fit], T]) -> Callable[[], T]:
        return postponed(partial(work, fit), n_jobs)

    screen, units = fit.screen, fit.submodels.sample.units
    own_names = Names(
        [names.columns[j] for j in screen.columns.tolist()],
        [names.terms[t] for t in screen.terms],
        names.environments,
    )
    return Record(
        options=fit.options,
        terms=fit.selected,
        coefficients=screen.wide_rows(fit.coefficients),
        gamma=fit.tuning.chosen.gamma,
        rule="common" if fit.tuning.given else fit.options.tuner.value,
        aside=tuple(fit.aside),
        converged=fit.estimate.converged,
        cautions=tuple(cautions(fit, own_names, names)),
        screened=frozenset(screen.terms) if fit.screened else None,
        roles=cache(later(_roles)),
        null_space=None if fit.null_space is None else screen.wide_rows(fit.null_space),
        clusters=units.n_clusters if fit.aside and units.cells else None,
        n_jobs=n_jobs,
        details=Details(
            search=later(_search),
            objective=later(_objective),
            covariance=later(_covariance),
            test=later(_test),
            losses=later(_losses),
            pooled=later(lambda fit: screen.wide_rows(fit.pooled)),
            tuning=later(_considered),
            explanation=later(_explanation),
            bent=later(_bent),
            invariance=later(lambda fit: Invariance.of(fit.selector.rule, fit.terms)),
            omissions=later(_omissions),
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
    if (found := fit.tuning.chosen.outcome) is not None:
        return Search(found.optimizer, found.completed, fit.n_solves, _gates(fit, found.gates))
    name = "moments" if fit.options.tuner is Tuner.RULE and not fit.tuning.given else "none"
    return Search(name, fit.tuning.completed, fit.n_solves + fit.n_ranked, None)


def _objective(fit: Fit) -> Objective:
    chosen, estimator = fit.tuning.chosen, fit.estimator
    found, outcome = fit.submodels[fit.terms], chosen.outcome
    if outcome is None and not (chosen.gamma or fit.options.bandwidth):
        return Objective(found.loss / (found.scale if estimator.refits else 1.0), 0.0, ())
    if outcome is None:
        others = [c.terms for c in fit.tuning.shown if c.terms != fit.terms]
        rivals = sorted(others, key=fit.selector.rule.score)[:_RUNNERS_UP]
        outcome = estimator.solve(chosen.gamma, fit.terms, rivals)
    setting, spec = estimator.pose(chosen.gamma)
    runners_up = tuple((fit.screen.wide_terms(s), value) for s, value in outcome.runners_up)
    return Objective(outcome.solution.value, spec.h * setting.scaled.y_scale, runners_up)


def _covariance(fit: Fit) -> Covariance:
    return fit.covariance._replace(root=fit.screen.wide_rows(fit.covariance.root))


def _test(fit: Fit) -> ChiSquared:
    test = fit.submodels[fit.terms].test
    return replace(test, shares=fit.for_all(test.shares, np.nan))


def _losses(fit: Fit) -> Losses:
    submodels = fit.submodels
    own = submodels.sample.mean(check_loss(fit.residuals, submodels.tau))
    pooled = min(own, submodels[submodels.terms.everything].loss)
    return Losses(own, pooled, null_loss(submodels.sample, submodels.tau))


def _considered(fit: Fit) -> tuple[CandidateSet, ...]:
    tuning, rows = fit.tuning, []
    for c, loss in zip(tuning.shown, tuning.held_out or [np.nan] * len(tuning.shown), strict=True):
        found, terms = fit.submodels[c.terms], fit.screen.wide_terms(c.terms)
        chosen = c is tuning.chosen
        rows.append(
            CandidateSet(c.gamma, terms, found.loss, found.test.pvalue, loss, chosen, found.drift)
        )
    return tuple(rows)


def _explanation(fit: Fit) -> tuple[LeftOut, ...]:
    terms = fit.screen.terms
    rows = [replace(row, term=terms[row.term]) for row in fit.explanation]
    unseen = set(range(fit.screen.n_terms)).difference(terms)
    rows += [LeftOut(term, SCREENED_OUT, *[np.nan] * 5) for term in unseen]
    return tuple(sorted(rows, key=lambda row: row.term))


def _omissions(fit: Fit) -> OmittedTerms:
    own = OmittedTerms.of(fit.submodels, fit.terms, fit.explanation, fit.covariance)
    terms, columns = fit.screen.terms, fit.screen.columns.tolist()
    return OmittedTerms(
        tuple(replace(row, column=columns[row.column]) for row in own.varying),
        tuple(replace(row, term=terms[row.term], column=columns[row.column]) for row in own.moves),
    )


def _bent(fit: Fit) -> TermSet:
    submodels, screen = fit.submodels, fit.screen
    terms = replace(submodels.terms, may_bend=screen.narrow_terms(fit.wide.terms.may_bend))
    return screen.wide_terms(clearly_bent(submodels.sample, terms, fit.terms, submodels.tau))


def _roles(fit: Fit) -> tuple[Role, ...]:
    wide, screen = fit.wide, fit.screen
    return roles(wide, screen, fit.selector, fit.selected, fit.verdict, _explanation(fit))
