"""One fit at one quantile, from the top: `fit_quantile` has its steps in order."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from iqreg._columns import is_saturated, is_wide
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.adaptive import Adaptive
from iqreg.estimators.estimator import Candidate, Estimator
from iqreg.estimators.fit import Fit
from iqreg.estimators.ksiqr import KSIQR
from iqreg.estimators.options import Options, Tuner
from iqreg.estimators.tuning import Tuning, tune
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen, Screener
from iqreg.selection.outliers import SubsetFit, set_aside_outliers

_ESTIMATORS: dict[str, Callable[..., Estimator]] = {"adaptive": Adaptive, "ks-iqr": KSIQR}
_RESCREENINGS = 2


def fit_quantile(
    unscreened: Submodels,
    options: Options,
    starts: Iterable[TermSet] = (),
    tick: Callable[[], Any] = lambda: None,
) -> Fit:
    """``starts`` are sets for the search to begin from, and ``tick`` counts its progress."""
    selection = _screen_terms(unscreened, options, list(starts), tick)
    chosen = selection.select_terms()
    chosen = selection.set_aside_outliers(chosen)
    selection, chosen = _screen_again(selection, chosen)
    return selection.estimate(chosen.aside)


def fit_sample(sample: Sample, terms: Terms, options: Options) -> Fit:
    return fit_quantile(Submodels(sample, terms, options.tau), options)


def fit_given(
    unscreened: Submodels, options: Options, terms: TermSet, gamma: float, aside: frozenset[int]
) -> Fit:
    """The fit of a set that was chosen elsewhere."""
    selection = _screen_terms(unscreened, options, [], lambda: None, terms)
    estimator, terms = selection.estimator(aside), selection.screen.narrow_terms(terms)
    outcome = estimator.solve(gamma, terms) if gamma and not estimator.refits else None
    given = Candidate(gamma, terms, outcome)
    selection.tuned[aside] = estimator, Tuning(given, [given], given=True)
    return selection.estimate(aside)


@dataclass(eq=False)
class _Selection:
    """The selection among the screened terms, with each choice of environments that was tried."""

    unscreened: Submodels
    screener: Screener | None
    screened: TermSet
    options: Options
    starts: list[TermSet]
    tick: Callable[[], Any]
    tuned: dict[frozenset[int], tuple[Estimator, Tuning]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        sample, terms = self.unscreened.sample, self.unscreened.terms
        self.screen = Screen.of(sample, terms, self.screened)
        narrow = Submodels(*self.screen.narrow(sample, terms), self.options.tau)
        self.submodels = narrow if self.screen.dropped_any else self.unscreened

    def estimator(self, aside: frozenset[int]) -> Estimator:
        kind = _ESTIMATORS[self.options.estimator]
        return kind(self.submodels.without(aside), self.options, self.starts, self.tick)

    def select_terms(self, aside: frozenset[int] | None = None) -> SubsetFit:
        """Without some environments; by default those that the user named."""
        aside = frozenset(self.options.set_aside or ()) if aside is None else aside
        if aside not in self.tuned:
            estimator = self.estimator(aside)
            self.tuned[aside] = estimator, tune(estimator)
        estimator, tuning = self.tuned[aside]
        return SubsetFit(self.submodels, aside, estimator.selector, tuning.chosen.terms)

    def set_aside_outliers(self, chosen: SubsetFit) -> SubsetFit:
        """Only the rule looks for any, and only if the user named none."""
        if self.options.set_aside is not None or self.options.tuner is not Tuner.RULE:
            return chosen
        weights = self.submodels.sample.env_weights
        return set_aside_outliers(chosen, self.select_terms, weights, self.options.constants)

    def estimate(self, aside: frozenset[int]) -> Fit:
        estimator, tuning = self.tuned[aside]
        return Fit(
            self.unscreened,
            self.screen,
            self.submodels,
            sorted(aside),
            estimator,
            tuning,
            estimator.estimate(tuning.chosen),
            sum(each.n_solves for each, _ in self.tuned.values()),
            sum(each.selector.search.n_sets for each, _ in self.tuned.values()),
        )


def needs_screening(sample: Sample, options: Options) -> bool:
    """The default screens a wide table, and the other estimators only a saturated one."""
    sizes = np.delete(sample.sizes, list(options.set_aside or ()))
    p, rows = len(sample.x), int(sizes.sum()) - (len(sizes) - 1) * sample.env_intercepts
    if is_saturated(rows, p) and options.gamma == 0:
        raise ValueError(
            f"gamma=0 fits all {p:,} columns, and there are only {rows:,} rows for them. Let the "
            "fit select terms, which takes environments, or leave some out."
        )
    default = options.estimator == "adaptive" and options.tuner is Tuner.RULE
    return is_saturated(rows, p) or (default and is_wide(rows, p))


def _screen_terms(
    unscreened: Submodels,
    options: Options,
    starts: list[TermSet],
    tick: Callable[[], Any],
    given: TermSet = frozenset(),
) -> _Selection:
    """Keep all terms, unless there are too many for the rows. Those ``given`` always stay."""
    sample, terms = unscreened.sample, unscreened.terms
    if not needs_screening(sample, options):
        return _Selection(unscreened, None, terms.everything, options, starts, tick)
    if 2 * (kept := len(terms.support(terms.keep))) > len(sample.y):
        raise ValueError(
            f"keep holds {kept:,} columns, too many for {len(sample.y):,} rows; keep fewer terms."
        )
    screener = Screener(sample.without(options.set_aside or ()), terms)
    return _Selection(unscreened, screener, given | screener.first(), options, [], tick)


def _screen_again(selection: _Selection, chosen: SubsetFit) -> tuple[_Selection, SubsetFit]:
    """If the fit's scores point to terms that were screened out, select again with those."""
    if (screener := selection.screener) is None:
        return selection, chosen
    for _ in range(_RESCREENINGS):
        submodels = chosen.selector.submodels if selection.options.set_aside else chosen.whole
        scores = submodels.fit(chosen.terms).solution().scores
        more = screener.again(selection.screened, selection.screen.wide_terms(chosen.terms), scores)
        if more == selection.screened:
            break
        selection = replace(selection, screened=more)
        chosen = selection.set_aside_outliers(selection.select_terms())
    return selection, chosen
