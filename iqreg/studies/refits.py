"""The whole fit repeated: along a range of gammas, and on bootstrap samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.options import Options
from iqreg.estimators.steps import fit_sample


class Point(NamedTuple):
    terms: TermSet
    coefficients: Floats
    pvalue: float


def _point(sample: Sample, terms: Terms, options: Options) -> Point:
    fit = fit_sample(sample, terms, options)
    return Point(fit.selected, fit.estimates(), fit.submodel().test().pvalue)


def gamma_path(
    sample: Sample, terms: Terms, options: Options, gammas: Sequence[float], workers: Workers
) -> dict[float, Point]:
    tasks = [(sample, terms, replace(options, gamma=gamma)) for gamma in gammas]
    return dict(zip(gammas, workers.run(_point, tasks, "gamma path"), strict=True))


def _draw(
    sample: Sample, terms: Terms, options: Options, seed: np.random.SeedSequence
) -> tuple[TermSet, Floats]:
    drawn = sample.resample(options.units(sample), np.random.default_rng(seed))
    fit = fit_sample(drawn, terms, options)
    return fit.selected, fit.estimates()


def bootstrap(
    sample: Sample, terms: Terms, options: Options, n: int, seed: int, workers: Workers
) -> list[tuple[TermSet, Floats]]:
    """The set and the coefficients of each resample, tuned and selected anew."""
    if options.set_aside:
        sample, options = sample.without(options.set_aside), replace(options, set_aside=())
    tasks = [(sample, terms, options, child) for child in np.random.SeedSequence(seed).spawn(n)]
    return workers.run(_draw, tasks, "bootstrap")
