"""Fits along a range of gammas."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.fitting import fit_sample
from iqreg.estimators.options import Options


class Point(NamedTuple):
    terms: TermSet
    coefficients: Floats
    pvalue: float


def _point(sample: Sample, terms: Terms, options: Options) -> Point:
    fit = fit_sample(sample, terms, options)
    return Point(
        fit.selected, fit.by_column(fit.coefficients), fit.submodels[fit.terms].test.pvalue
    )


def gamma_path(
    sample: Sample, terms: Terms, options: Options, gammas: Sequence[float], workers: Workers
) -> dict[float, Point]:
    tasks = [(sample, terms, replace(options, gamma=gamma)) for gamma in gammas]
    return dict(zip(gammas, workers.run(_point, tasks, "gamma path"), strict=True))
