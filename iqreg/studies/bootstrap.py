"""Selection repeated on resamples."""

from dataclasses import replace

import numpy as np

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.fitting import fit_sample
from iqreg.estimators.options import Options
from iqreg.inference.resampling import resample


def _draw(
    sample: Sample, terms: Terms, options: Options, seed: np.random.SeedSequence
) -> tuple[TermSet, Floats]:
    fit = fit_sample(resample(sample, np.random.default_rng(seed)), terms, options)
    return fit.selected, fit.by_column(fit.coefficients)


def bootstrap(
    sample: Sample, terms: Terms, options: Options, n: int, seed: int, workers: Workers
) -> list[tuple[TermSet, Floats]]:
    """The set and the coefficients of each resample, tuned and selected anew."""
    if options.set_aside:
        sample, options = sample.without(options.set_aside), replace(options, set_aside=())
    tasks = [(sample, terms, options, child) for child in np.random.SeedSequence(seed).spawn(n)]
    return workers.run(_draw, tasks, "bootstrap")
