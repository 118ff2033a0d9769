"""Selection repeated on resamples."""

from dataclasses import replace

import numpy as np

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.aliasing import not_estimable
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.fitting import fit_sample
from iqreg.estimators.options import Options


def _draw(
    sample: Sample, terms: Terms, options: Options, seed: np.random.SeedSequence
) -> tuple[TermSet, Floats]:
    drawn = sample.resample(options.units(sample), np.random.default_rng(seed))
    fit = fit_sample(drawn, terms, options)
    unknown = not_estimable(np.eye(len(fit.whole.sample.x)), fit.null_space)
    return fit.selected, fit.by_column(np.where(unknown, np.nan, fit.coefficients[: len(unknown)]))


def bootstrap(
    sample: Sample, terms: Terms, options: Options, n: int, seed: int, workers: Workers
) -> list[tuple[TermSet, Floats]]:
    """The set and the coefficients of each resample, tuned and selected anew."""
    if options.set_aside:
        sample, options = sample.without(options.set_aside), replace(options, set_aside=())
    tasks = [(sample, terms, options, child) for child in np.random.SeedSequence(seed).spawn(n)]
    return workers.run(_draw, tasks, "bootstrap")
