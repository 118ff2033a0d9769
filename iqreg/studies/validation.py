"""Fits that each leave one environment out."""

from typing import NamedTuple

import numpy as np

from iqreg._parallel import Workers
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.fitting import fit_sample
from iqreg.estimators.options import Options
from iqreg.inference.diagnostics import by_environment


class Fold(NamedTuple):
    terms: TermSet
    fallback: bool
    scores: list[float]  # the held-out loss and coverage of the fit, then of the pooled fit


def _leave_out(sample: Sample, terms: Terms, options: Options, e: int) -> Fold:
    inside = sample.env == e
    train, test = sample.take(np.flatnonzero(~inside)), sample.take(np.flatnonzero(inside))
    own = fit_sample(train, terms, options)
    scores = []
    for fit in (own, own.pooled):
        figures = by_environment(test, test.residuals(fit.coefficients[: len(test.x)]), options.tau)
        scores += [float(figures["loss"][0]), float(figures["share_below"][0])]
    return Fold(own.terms, own.tuning.rule == "fallback", scores)


def cross_validate(sample: Sample, terms: Terms, options: Options, workers: Workers) -> list[Fold]:
    tasks = [(sample, terms, options, e) for e in range(sample.n_env)]
    return workers.run(_leave_out, tasks, "cross-validation")
