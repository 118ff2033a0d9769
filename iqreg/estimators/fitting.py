"""A whole fit on arrays: search, choose, set odd environments aside, and estimate."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators import odd
from iqreg.estimators.adaptive import Adaptive
from iqreg.estimators.base import Candidate, Estimator
from iqreg.estimators.fit import Fit
from iqreg.estimators.ksiqr import KSIQR
from iqreg.estimators.options import Options
from iqreg.estimators.tuning import Tuning, tune
from iqreg.inference.evidence import Evidence
from iqreg.search.screening import Screen, Screener

_NEVER_SCREENED = 40  # columns
_KINDS: dict[str, Callable[..., Estimator]] = {"adaptive": Adaptive, "ks-iqr": KSIQR}


def _fit_all_terms(
    evidence: Evidence, options: Options, hints: Iterable[TermSet], tick: Callable[[], Any]
) -> Fit:
    hints, estimators = list(hints), list[Estimator]()

    def without(aside: list[int]) -> Fit:
        kind = _KINDS[options.estimator]
        estimators.append(
            estimator := kind(evidence.without(aside) if aside else evidence, options, tick)
        )
        estimator.hints = hints
        return Fit(evidence, aside, estimator, tune(estimator))

    fit = without(sorted(options.set_aside or ()))
    if options.set_aside is None and options.gamma == "auto":
        fit = odd.without_odd_ones(fit, without)
    return replace(
        fit,
        n_solves=sum(e.n_solves for e in estimators),
        n_ranked=sum(e.proposer.n_sets for e in estimators),
    )


def _needs_screening(sample: Sample, options: Options) -> bool:
    """The default screens once a fit on all terms is poor; the others, once it is impossible."""
    p, rows = len(sample.x), len(sample.y) - (sample.n_env - 1) * sample.levels
    if p >= rows and options.gamma == 0:
        raise ValueError(
            f"gamma=0 fits all {p:,} columns, and there are only {rows:,} rows for them. Let the "
            "fit select terms, or leave some out."
        )
    default = options.estimator == "adaptive" and options.gamma == "auto"
    return p >= rows or (default and p > max(rows / 4, _NEVER_SCREENED))


def fit_with(
    evidence: Evidence,
    options: Options,
    hints: Iterable[TermSet] = (),
    tick: Callable[[], Any] = lambda: None,
) -> Fit:
    sample, terms = evidence.sample, evidence.terms
    if not _needs_screening(sample, options):
        return _fit_all_terms(evidence, options, hints, tick)
    _check_kept(sample, terms)
    screener = Screener(sample, terms)
    screened = screener.first()
    for last in (False, False, True):
        screen = Screen.of(sample, terms, screened)
        narrow = Evidence(*screen.narrow(sample, terms), options.tau)
        fit = replace(_fit_all_terms(narrow, options, (), tick), screen=screen)
        if last or screened == (
            screened := screener.again(screened, fit.selected, narrow[fit.terms].fit.scores)
        ):
            break
    return fit


def _check_kept(sample: Sample, terms: Terms) -> None:
    if 2 * (kept := len(terms.support(terms.keep))) > len(sample.y):
        raise ValueError(
            f"keep holds {kept:,} columns, too many for {len(sample.y):,} rows; keep fewer terms."
        )


def fit_given(
    evidence: Evidence, options: Options, terms: TermSet, gamma: float, aside: list[int]
) -> Fit:
    """The fit of a set that was chosen elsewhere."""
    screen = None
    if _needs_screening(evidence.sample, options):
        screen = Screen.of(
            evidence.sample,
            evidence.terms,
            terms | Screener(evidence.sample, evidence.terms).first(),
        )
        evidence, terms = (
            Evidence(*screen.narrow(evidence.sample, evidence.terms), options.tau),
            screen.narrow_terms(terms),
        )
    estimator = _KINDS[options.estimator](
        evidence.without(aside) if aside else evidence, options, lambda: None
    )
    outcome = estimator.solve(gamma, terms) if gamma and not estimator.refits else None
    given = Candidate(gamma, terms, outcome)
    return Fit(evidence, aside, estimator, Tuning(given, [given], "common"), screen=screen)


def fit_sample(sample: Sample, terms: Terms, options: Options) -> Fit:
    return fit_with(Evidence(sample, terms, options.tau), options)
