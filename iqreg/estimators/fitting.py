"""A whole fit on arrays: search, choose, set odd environments aside, and estimate."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.adaptive import Adaptive
from iqreg.estimators.base import Candidate, Estimator
from iqreg.estimators.fit import Fit
from iqreg.estimators.ksiqr import KSIQR
from iqreg.estimators.options import Options, Tuner
from iqreg.estimators.tuning import Tuning, tune
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen, Screener, is_wide
from iqreg.selection.aside import odd_environments
from iqreg.selection.gaps import SubsetFit

_KINDS: dict[str, Callable[..., Estimator]] = {"adaptive": Adaptive, "ks-iqr": KSIQR}


def _estimator(
    submodels: Submodels, aside: Collection[int], options: Options, tick: Callable[[], Any]
) -> Estimator:
    return _KINDS[options.estimator](
        submodels.without(aside) if aside else submodels, options, tick
    )


def _fit_screened(
    wide: Submodels, screen: Screen, options: Options, hints: list[TermSet], tick: Callable[[], Any]
) -> Fit:
    submodels = wide.on(*screen.narrow(wide.sample, wide.terms))
    tuned: dict[frozenset[int], tuple[Estimator, Tuning]] = {}

    def without(aside: frozenset[int]) -> SubsetFit:
        if aside not in tuned:
            estimator = _estimator(submodels, aside, options, tick)
            estimator.hints = hints
            tuned[aside] = estimator, tune(estimator)
        estimator, tuning = tuned[aside]
        return SubsetFit(submodels, aside, estimator.selector, tuning.chosen.terms)

    if options.set_aside is None and options.tuner is Tuner.RULE:
        aside = odd_environments(without, submodels.sample.env_weights, options.constants)
    else:
        aside = without(frozenset(options.set_aside or ())).aside
    n_solves = sum(estimator.n_solves for estimator, _ in tuned.values())
    n_ranked = sum(estimator.selector.proposer.n_sets for estimator, _ in tuned.values())
    return Fit(wide, submodels, sorted(aside), *tuned[aside], screen, n_solves, n_ranked)


def needs_screening(sample: Sample, options: Options) -> bool:
    """The default screens once a fit on all terms is poor; the others, once it is impossible."""
    sizes = np.delete(sample.sizes, list(options.set_aside or ()))
    p, rows = len(sample.x), int(sizes.sum()) - (len(sizes) - 1) * sample.env_intercepts
    if p >= rows and options.gamma == 0:
        raise ValueError(
            f"gamma=0 fits all {p:,} columns, and there are only {rows:,} rows for them. Let the "
            "fit select terms, or leave some out."
        )
    default = options.estimator == "adaptive" and options.tuner is Tuner.RULE
    return p >= rows or (default and is_wide(rows, p))


def fit_with(
    submodels: Submodels,
    options: Options,
    hints: Iterable[TermSet] = (),
    tick: Callable[[], Any] = lambda: None,
) -> Fit:
    sample, terms = submodels.sample, submodels.terms
    if not needs_screening(sample, options):
        screen = Screen.of(sample, terms, terms.everything)
        return _fit_screened(submodels, screen, options, list(hints), tick)
    _check_kept(sample, terms)
    screener = Screener(sample.without(options.set_aside or ()), terms)
    screened = screener.first()
    for last in (False, False, True):
        fit = _fit_screened(submodels, Screen.of(sample, terms, screened), options, [], tick)
        if last or screened == (
            screened := screener.again(screened, fit.selected, fit.unnamed[fit.terms].fit.scores)
        ):
            break
    return fit


def _check_kept(sample: Sample, terms: Terms) -> None:
    if 2 * (kept := len(terms.support(terms.keep))) > len(sample.y):
        raise ValueError(
            f"keep holds {kept:,} columns, too many for {len(sample.y):,} rows; keep fewer terms."
        )


def fit_given(
    submodels: Submodels, options: Options, terms: TermSet, gamma: float, aside: list[int]
) -> Fit:
    """The fit of a set that was chosen elsewhere."""
    sample, layout = submodels.sample, submodels.terms
    screened = layout.everything
    if needs_screening(sample, options):
        screened = terms | Screener(sample.without(options.set_aside or ()), layout).first()
    screen = Screen.of(sample, layout, screened)
    narrow, terms = submodels.on(*screen.narrow(sample, layout)), screen.narrow_terms(terms)
    estimator = _estimator(narrow, aside, options, lambda: None)
    outcome = estimator.solve(gamma, terms) if gamma and not estimator.refits else None
    given = Candidate(gamma, terms, outcome)
    return Fit(submodels, narrow, aside, estimator, Tuning(given, [given], given=True), screen)


def fit_sample(sample: Sample, terms: Terms, options: Options) -> Fit:
    return fit_with(Submodels(sample, terms, options.tau), options)
