"""Nodewise regression: one variable on all others in a group of environments, at each tau."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints
from iqreg.core.terms import TermSet
from iqreg.design import build
from iqreg.discovery import cache
from iqreg.estimators.fit import Fit
from iqreg.estimators.options import Options, Tuner
from iqreg.estimators.steps import fit_sample
from iqreg.results.specification import NumericDesign

# Per quantile: the slope of each variable, and whether the fit counts as invariant; or an error.
NodewiseFits = list[dict[str, Any]]


@dataclass(frozen=True)
class Plan:
    """The settings that all fits of one discovery run share."""

    names: list[str]
    taus: list[float]
    options: Options
    cache: Path | None


def _doubted(fit: Fit) -> TermSet:
    """The default rule gives a term the benefit of the doubt, which a vote for an edge must not."""
    if (
        fit.options.estimator != "adaptive"
        or fit.options.tuner is not Tuner.RULE
        or fit.fell_back()
    ):
        return frozenset()
    return fit.screen.wide_terms(fit.selector.without_edge(fit.terms))


def _fit(
    plan: Plan, values: Floats, env: Ints, target: int, allowed: list[int], env_weights: Any
) -> NodewiseFits:
    # A variable that is constant in these environments can explain nothing there.
    sources = [j for j in allowed if j != target and np.ptp(values[:, j]) > 0]
    exog = pd.DataFrame(values[:, sources], columns=[plan.names[j] for j in sources])
    exog.insert(0, " constant ", 1.0)
    try:
        endog = pd.Series(values[:, target], name=plan.names[target])
        model = NumericDesign(
            build.from_arrays(endog, exog, build.ModelArguments(env, env_weights=env_weights))
        )
    except ValueError as error:
        return [{"error": str(error)} for _ in plan.taus]
    fits = NodewiseFits()
    for tau in plan.taus:
        try:
            fit = fit_sample(model.sample, model.terms, replace(plan.options, tau=tau))
            doubted = _doubted(fit)
        except Exception as error:  # one failure must not lose the other fits
            fits.append({"error": f"{type(error).__name__}: {error}"})
            continue
        slopes = np.zeros(values.shape[1])
        slopes[sources] = fit.by_column(fit.coefficients())[1:]
        slopes[[sources[term] for term in doubted]] = 0.0
        fits.append({"slopes": slopes.tolist(), "invariant": not fit.fell_back()})
    return fits


def fit_nodewise(
    plan: Plan, values: Floats, env: Ints, target: int, allowed: list[int], env_weights: Any
) -> NodewiseFits:
    """``allowed`` are the variables that may be sources."""
    if allowed == [target]:
        return [{"slopes": [0.0] * values.shape[1], "invariant": True} for _ in plan.taus]
    fit = partial(_fit, plan, values, env, target, allowed, env_weights)
    settings = plan.taus, plan.options, target, allowed, env_weights
    return NodewiseFits(cache.get_or_compute(plan.cache, settings, (values, env), fit))
