"""Fits that each leave one environment out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg._parallel import Workers
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.fitting import fit_sample
from iqreg.estimators.options import Options
from iqreg.estimators.rule import NONE
from iqreg.inference.diagnostics import by_environment


class Fold(NamedTuple):
    terms: TermSet
    fallback: bool
    scores: list[float]  # the held-out loss and coverage of the fit, then of the pooled fit


def _leave_out(sample: Sample, terms: Terms, options: Options, e: int) -> Fold:
    inside = sample.env == e
    train, test = sample.take(np.flatnonzero(~inside)), sample.take(np.flatnonzero(inside))
    if options.set_aside:
        options = replace(
            options, set_aside=tuple(a - (a > e) for a in options.set_aside if a != e)
        )
    own = fit_sample(train, terms, options)
    scores = []
    for coefficients in (own.coefficients, own.pooled):
        figures = by_environment(test, test.residuals(coefficients[: len(test.x)]), options.tau)
        scores += [float(figures["loss"][0]), float(figures["share_below"][0])]
    return Fold(own.terms, options.gamma == "auto" and own.verdict == NONE, scores)


def cross_validate(sample: Sample, terms: Terms, options: Options, workers: Workers) -> list[Fold]:
    tasks = [(sample, terms, options, e) for e in range(sample.n_env)]
    return workers.run(_leave_out, tasks, "cross-validation")
