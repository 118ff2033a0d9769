"""A whole fit on arrays: search, choose, set odd environments aside, and estimate."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators import odd
from iqreg.estimators.adaptive import Adaptive
from iqreg.estimators.base import Estimator
from iqreg.estimators.fit import Fit
from iqreg.estimators.ksiqr import KSIQR
from iqreg.estimators.options import Options
from iqreg.estimators.tuning import tune
from iqreg.inference.evidence import Evidence


def fit_with(
    evidence: Evidence,
    options: Options,
    hints: Iterable[TermSet] = (),
    tick: Callable[[], Any] = lambda: None,
) -> Fit:
    hints, estimators = list(hints), list[Estimator]()

    def without(aside: list[int]) -> Fit:
        kind = Adaptive if options.estimator == "adaptive" else KSIQR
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


def fit_sample(sample: Sample, terms: Terms, options: Options) -> Fit:
    return fit_with(Evidence(sample, terms, options.tau), options)
