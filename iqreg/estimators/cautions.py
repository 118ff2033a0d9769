"""What the reader of a fit should be told: warnings, and notes for the summary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg._validation import listing
from iqreg.core.pooled import SMALLEST_SCALE
from iqreg.core.sample import thinned
from iqreg.estimators.fitting import Fit
from iqreg.estimators.ksiqr import ORDER_ONE, far_from_order_one
from iqreg.inference.evidence import Evidence, same_mean_pvalue
from iqreg.inference.invariance import LEVEL

_FEW_CLUSTERS = 30
_MASS_POINT = 0.05


class Caution(NamedTuple):
    category: str  # the name of a warning class, or "" for a note in the summary only
    message: str


def _levels_are_the_cause(fit: Fit) -> bool:
    old = fit.evidence
    if old.sample.levels or old.sample.intercept < 0:
        return False
    new = Evidence(replace(old.sample, levels=True), old.terms, old.tau)
    sets = {candidate.terms for candidate in fit.tuning.candidates}
    return any(
        new.pvalue(terms) > LEVEL or new.test(terms).value < 0.5 * old.test(terms).value
        for terms in sets
        if terms or len(sets) == 1
    )


def _no_invariant_set(fit: Fit) -> Iterator[Caution]:
    if fit.tuning.rule != "fallback":
        return
    what = "No set of terms passed the invariance test, so gamma was chosen by held-out loss."
    if any(fit.evidence.pvalue(candidate.terms) > LEVEL for candidate in fit.tuning.candidates):
        what = what.replace("test,", "test, apart from sets that explain little,")
    if not fit.evidence.terms.free:
        what = "The kept terms fail the invariance test, and there is no other set to try."
    advice = "Something that acts on the response may be missing, or its effects may differ."
    if _levels_are_the_cause(fit):
        advice = "The environments differ in level: try env_intercepts=True."
    yield Caution(
        "NoInvariantSetWarning", f"{what} Read the terms as predictors, not causes. {advice}"
    )


def _look_alike(evidence: Evidence) -> bool:
    """Whether no variable differs between environments in location or spread."""
    sample = evidence.sample
    variables = [v for j, v in enumerate(sample.x) if j != sample.intercept] + [sample.y]
    for values in variables:
        z = (values - sample.quantiles(values, [0.5])[0]) / (sample.spread(values) or 1.0)
        z = np.clip(z, -3, 3)
        if min(same_mean_pvalue(sample, v) for v in (z, np.abs(z))) < 0.002 / len(variables):
            return False
    return True


def _too_alike(fit: Fit) -> Iterator[Caution]:
    evidence, everything = fit.evidence, fit.evidence.terms.everything
    tested = fit.options.estimator == "adaptive" or fit.tuning.rule != "fixed"
    if not tested or fit.tuning.chosen.gamma == 0 or not fit.terms - evidence.terms.keep:
        return
    n, left_out = (
        evidence.sample.effective_size,
        len(evidence.terms.support(everything - fit.terms)),
    )
    if evidence.loss(fit.terms) > evidence.loss(everything) * (1 + 3 * left_out * np.log(n) / n):
        return  # the fit gave up real signal, so invariance did rule something out
    if evidence.pvalue(everything) > LEVEL and _look_alike(evidence):
        yield Caution(
            "SimilarEnvironmentsWarning",
            "The environments are too alike to tell causes from effects: no variable differs "
            "clearly between them, and the fit on all terms passes the invariance test too. The "
            "selected terms predict the response, but may include its effects. Add an "
            "environment in which the predictors were set or drawn differently.",
        )
    elif evidence.pvalue(everything) > 0.05:
        yield Caution(
            "",
            "The fit on all terms passes the invariance test too, so these environments may be "
            "too alike to tell causes from effects: an effect of the response that behaves the "
            "same in all of them would be selected like a cause.",
        )


def _units(fit: Fit, names: Sequence[str]) -> Iterator[Caution]:
    if fit.options.estimator != "ks-iqr" or fit.tuning.chosen.gamma == 0:
        return
    sample = fit.evidence.sample
    odd = [name for name, x in zip(names, sample.x, strict=True) if far_from_order_one(x)]
    spread = sample.spread(fit.residuals)
    parts = [f"columns {listing(odd, 4)} are not"] if odd else []
    if not 1 / ORDER_ONE**1.5 < spread < ORDER_ONE:
        parts.append(f"the residuals have scale {spread:.3g}")
    if parts:
        yield Caution(
            "UnitsWarning",
            "KS-IQR depends on the data's units: its gamma and bandwidth assume residuals and "
            f"columns of order 1, but {' and '.join(parts)}. Rescale the data, or use the "
            "unit-free estimator='adaptive'.",
        )


def _ties(fit: Fit) -> Iterator[Caution]:
    sample, tau = fit.evidence.sample, fit.options.tau
    residuals = np.abs(thinned(fit.residuals, 50_000))
    value = np.quantile(thinned(sample.y, 50_000), tau, method="nearest")
    tied = int(np.sum(sample.y == value))
    if tied >= max(5, _MASS_POINT * len(sample.y)):
        yield Caution(
            "InferenceWarning",
            f"tau = {tau:g} falls on a mass point: {tied / len(sample.y):.0%} of the responses "
            f"equal {value:g}. Standard errors and tests assume a continuous response. Choose "
            "another tau or, for counts, add uniform noise on [0, 1) to the response.",
        )
    elif np.median(residuals) <= 100 * SMALLEST_SCALE * sample.spread(sample.y):
        yield Caution(
            "InferenceWarning",
            "The fit is perfect on most rows, so standard errors and tests mean nothing. Check "
            "whether a predictor is computed from the response.",
        )


def _scarcity(fit: Fit) -> Iterator[Caution]:
    sample, tau = fit.evidence.sample, fit.options.tau
    k = len(fit.evidence.terms.support(fit.terms))
    beyond = sample.effective_size * min(tau, 1 - tau)
    if beyond < max(10, 2 * k):
        yield Caution(
            "InferenceWarning",
            f"Only about {beyond:.0f} rows lie beyond the {tau:g} quantile, for {k} coefficients, "
            "so standard errors and tests are unreliable. Use more rows, fewer terms or a tau "
            "nearer 0.5.",
        )
    if sample.groups is not None:
        fewest = min(len(np.unique(sample.groups[sample.rows(e)])) for e in range(sample.n_env))
        if sample.n_groups < _FEW_CLUSTERS or fewest <= 2 * k:
            yield Caution(
                "InferenceWarning",
                f"There are {sample.n_groups} clusters, and only {fewest} in one environment. With "
                "so few, cluster-robust errors are too small and the invariance test can barely "
                "reject. Use finer clusters if they are independent.",
            )


def cautions(fit: Fit, names: Sequence[str]) -> list[Caution]:
    """``names`` are those of the design's columns."""
    found = [*_no_invariant_set(fit), *_too_alike(fit), *_units(fit, names)]
    found += [*_ties(fit), *_scarcity(fit)]
    if not fit.estimate.converged:
        advice = "Try a larger bandwidth, or look for extreme values in the data."
        found.append(Caution("ConvergenceWarning", f"The solver did not converge. {advice}"))
    return found
