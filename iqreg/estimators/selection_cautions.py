"""Warnings and notes about a fit's selection; `cautions` gathers all of a fit's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from iqreg._validation import listing
from iqreg.estimators.censoring_cautions import censoring_cautions
from iqreg.estimators.fit import Fit
from iqreg.estimators.inference_cautions import inference_cautions
from iqreg.estimators.ksiqr import ORDER_ONE, far_from_order_one
from iqreg.estimators.options import Tuner
from iqreg.estimators.record import Caution, Names
from iqreg.exceptions import NO_CAUSE, two_valued
from iqreg.inference.diagnostics import same_mean_pvalue
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.selection.near_copies import near_copies
from iqreg.selection.rule import INVARIANT, NONE


def _intercepts_would_help(fit: Fit) -> bool:
    """Whether intercepts would halve the drift of a leading set, and make some set invariant."""
    old, rule = fit.submodels, fit.selector.rule
    if old.sample.env_intercepts or old.sample.intercept < 0:
        return False
    new = fit.options.selector(
        Submodels(replace(old.sample, env_intercepts=True), old.terms, old.tau)
    )
    leaders = sorted({c.terms for c in fit.tuning.candidates if c.terms}, key=rule.value)[:2]
    if not any(
        new.submodels.fit(s).drift() < 0.5 * old.fit(s).drift() for s in (fit.terms, *leaders)
    ):
        return False
    return new.rule.verdict(new.choose(leaders, lambda: None)[0]) != NONE


def _no_invariant_set(fit: Fit, names: Sequence[str]) -> Iterator[Caution]:
    if fit.options.tuner is not Tuner.RULE or fit.verdict() == INVARIANT:
        return
    found = fit.submodel()
    intercepts = "The environments differ in level: try env_intercepts=True."
    if fit.verdict() != NONE:
        # Terms can look invariant by serving as proxies for the missing intercepts.
        if found.drift() > 1.5 * fit.options.tolerance * found.scale() and _intercepts_would_help(
            fit
        ):
            yield Caution("", intercepts)
        return
    what = "No set of terms passed the invariance test or came near, so this is an ordinary fit."
    if passing := [c.terms for c in fit.tuning.candidates if fit.selector.rule.passes(c.terms)]:
        lost = min((sorted(fit.terms - terms) for terms in passing), key=len)
        example = f", such as {listing((names[t] for t in lost), 3)}" * bool(lost)
        what = (
            "Some sets pass the invariance test, but only by leaving out a term that could be "
            f"a cause{example}. So this is an ordinary fit."
        )
    advice = "Something that acts on the response may be missing, or its effects may differ."
    if fit.tuning.given:
        what = "The set that the quantiles have in common is not invariant, nor nearly so."
    if not found.test().df:
        what = "No set can be called invariant, since the fit leaves nothing to test."
        advice = "It needs a term with a clear effect that varies within two environments or more."
    elif not fit.submodels.terms.free:
        what = "The kept terms fail the invariance test, and there is no other set to try."
    if found.test().df and _intercepts_would_help(fit):
        advice = intercepts
    yield Caution("NoInvariantSetWarning", f"{what} {NO_CAUSE} {advice}")


def _set_aside(fit: Fit, names: Names) -> Iterator[Caution]:
    if fit.aside and fit.options.set_aside is None:
        yield Caution(
            "SetAsideWarning",
            f"The fit sets aside environment {listing(names.environments[e] for e in fit.aside)}, "
            "where the response depends on the terms differently from the rest, as after an "
            "intervention on it. The coefficients do not apply there, and a new environment may "
            "be as odd. See diagnostics(), or pass set_aside=False.",
        )


def _look_alike(submodels: Submodels) -> bool:
    """Whether no variable differs between environments in location or spread."""
    sample = submodels.sample
    variables = [v for j, v in enumerate(sample.x) if j != sample.intercept] + [sample.y]
    for values in variables:
        z = (values - sample.quantiles(values, [0.5])[0]) / (sample.robust_sd(values) or 1.0)
        z = np.clip(z, -3, 3)
        if min(same_mean_pvalue(sample, v) for v in (z, np.abs(z))) < 0.002 / len(variables):
            return False
    return True


def _too_alike(fit: Fit) -> Iterator[Caution]:
    submodels, everything = fit.submodels, fit.submodels.terms.everything
    tested = (
        fit.options.estimator == "adaptive"
        or fit.tuning.given
        or fit.options.tuner is not Tuner.FIXED
    )
    if (
        not tested
        or fit.options.gamma == 0
        or fit.verdict() != INVARIANT
        or not fit.terms - submodels.terms.keep
    ):
        return
    n = submodels.sample.effective_size
    left_out = len(submodels.terms.support(everything - fit.terms))
    if submodels.fit(fit.terms).loss() > submodels.fit(everything).loss() * (
        1 + 3 * left_out * np.log(n) / n
    ):
        return  # the fit gave up real signal, so invariance did rule something out
    if submodels.fit(everything).test().pvalue > LEVEL and _look_alike(submodels):
        yield Caution(
            "SimilarEnvironmentsWarning",
            "The environments are too alike to tell causes from effects: no variable differs "
            "clearly between them, and the fit on all terms passes the invariance test too. The "
            "selected terms predict the response, but may include its effects. Add an "
            "environment in which the predictors were set or drawn differently.",
        )


def _units(fit: Fit, names: Sequence[str]) -> Iterator[Caution]:
    if fit.options.estimator != "ks-iqr" or fit.tuning.chosen.gamma == 0:
        return
    sample = fit.submodels.sample
    odd = [name for name, x in zip(names, sample.x, strict=True) if far_from_order_one(x)]
    spread = sample.robust_sd(fit.residuals())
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


def _near_copies(fit: Fit, names: Sequence[str]) -> Iterator[Caution]:
    """A warning only of those that were screened out, which have no row in the summary."""
    sample, terms = fit.unscreened.sample, fit.unscreened.terms
    pairs = near_copies(sample, terms, fit.screen, fit.submodel()) if fit.screen.dropped_any else {}
    for term, copies in pairs.items():
        if not (others := sorted(set(copies).difference(fit.screen.terms))):
            continue
        yield Caution(
            "DataWarning",
            f"The data cannot tell the selected {names[term]!r} from "
            f"{listing(names[t] for t in others)}, which screening left out. Read the coefficient "
            "as that of any of them, or leave the copies out of the formula.",
        )


def cautions(fit: Fit, names: Names, wide_names: Names) -> list[Caution]:
    """``names`` are those of the screened terms, and ``wide_names`` those of all."""
    if fit.submodels.sample.two_valued:  # which leaves the other findings no meaning
        return [Caution("InferenceWarning", two_valued(names.response))]
    found = [*_no_invariant_set(fit, names.terms), *_set_aside(fit, names), *_too_alike(fit)]
    found += [
        *_near_copies(fit, wide_names.terms),
        *_units(fit, names.columns),
        *censoring_cautions(fit, names),
        *inference_cautions(fit, names),
    ]
    if not fit.estimate.converged:
        advice = "Look for extreme values in the data, or pass a larger bandwidth."
        if fit.submodels.sample.response.imputed.any():
            advice = "Choose a tau further from the censored side, or fewer terms."
        found.append(Caution("ConvergenceWarning", f"The solver did not converge. {advice}"))
    return found
