"""A treatment's effect on probabilities: which thresholds the data can give, and the ratios."""

import numpy as np

from iqreg._typing import Floats
from iqreg._validation import listing
from iqreg.design.response import Scale
from iqreg.design.treatment import Treatment
from iqreg.inference.meta_regression import Estimate
from iqreg.results.effect_parts import ContrastParts, EffectParts, dose_bends, not_identified
from iqreg.studies.effect import ContrastEstimates, Trial
from iqreg.studies.probability_effect import Exceedance, Risks, probability_effects

_FEW_EVENTS = 10  # rows on the rarer side of a threshold
_RATIOS = ("ratio", "ratio_lower", "ratio_upper", "ratio_here_lower", "ratio_here_upper")
COLUMNS = ("reference_probability", "probability", *_RATIOS)


def _arm_shares(trial: Trial, events: Floats) -> Floats:
    mass = trial.sample.mass
    return np.bincount(trial.arms, mass * events) / np.bincount(trial.arms, mass)


def _ratio(
    estimates: ContrastEstimates, c: Floats, scale: float, ratio: float, alpha: float
) -> list[float]:
    """With limits from ``scale`` times the errors of those estimates, on the log scale."""
    here = estimates.conditional(c) if estimates.has_between_variance else Estimate()
    limits = [
        each._replace(value=np.log(ratio), error=scale * each.error).limits(alpha)
        for each in (estimates.estimate(c), here)
    ]
    with np.errstate(over="ignore"):
        return [ratio, *np.exp(np.ravel(limits))]


def _columns(
    trial: Trial, differences: ContrastEstimates, i: int, risks: Risks, shares: Floats, alpha: float
) -> dict[str, float]:
    """``shares`` are the two arms' own. One with no events has a risk of 0, however adjusted."""
    pair = np.clip(risks[:2], 0, 1)
    if trial.points is None:  # the ratio per unit is from the slope of the log of the mean risk
        c, mean = np.eye(len(differences.taus))[i], max(pair[0], 1e-12)
        with np.errstate(over="ignore", divide="ignore"):
            ratio = np.exp(differences.estimate(c).value / mean)
            figures = [np.nan, mean, *_ratio(differences, c, 1 / mean, ratio, alpha)]
        return dict(zip(COLUMNS, figures, strict=True))
    pair = np.where(np.abs(shares - 0.5) > 0.5 - 1e-12, shares.round(), pair)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = [pair[1] / pair[0], *[np.nan] * 4]
    if risks.log_ratio and pair.all():
        ratios = _ratio(risks.log_ratio, np.ones(1), 1.0, ratios[0], alpha)
    return dict(zip(COLUMNS, [*pair, *ratios], strict=True))


def at_thresholds(
    treatment: Treatment, trial: Trial, asked: list[float], scale: Scale | None, alpha: float
) -> EffectParts:
    textual = scale and scale.labels and not scale.is_boolean
    label = {value: scale.label(value) if scale and textual else value for value in asked}
    parts = [ContrastParts() for _ in treatment.labels]
    found = EffectParts("above", asked, list(label.values()), 1 / trial.span, parts)
    exceedances = {value: Exceedance.of(trial, value) for value in asked}
    shares = {value: _arm_shares(trial, each.events) for value, each in exceedances.items()}
    unseen = [value for value in asked if np.isnan(shares[value]).any()]
    outside = [v for v in asked if np.all(shares[v] < 1e-12) or np.all(shares[v] > 1 - 1e-12)]
    reasons = (
        (unseen, "No row of some arm was followed as far as"),
        (outside, "Every observed response lies on one side of"),
    )
    found.warnings += [
        f"{reason} {listing(map(label.get, values))}, so the effect there is not estimable."
        for values, reason in reasons
        if values
    ]
    if not (values := [value for value in asked if value not in unseen + outside]):
        raise ValueError(f"{' '.join(found.warnings)} Pass other values as above.")
    effects = probability_effects(trial, [exceedances[value] for value in values])
    if not any(effects):
        raise not_identified(trial, treatment.name)
    for k, (part, effect) in enumerate(zip(parts, effects, strict=True)):
        if effect:
            part.estimates, part.positions = effect.differences, values
            for i, (value, risks) in enumerate(zip(values, effect.risks, strict=True)):
                own = shares[value][[0, 1 + k]]
                part.columns[value] = _columns(trial, effect.differences, i, risks, own, alpha)
    rarer = {value: exceedances[value].rows_on_rarer_side for value in values}
    if few := [label[value] for value in values if rarer[value] < _FEW_EVENTS]:
        found.warnings.append(
            f"Under {_FEW_EVENTS} rows are known to lie on one side of {listing(few)}, too few "
            "for reliable errors."
        )
    if trial.points is None:
        middle = exceedances[max(values, key=rarer.__getitem__)]

        def study(other: Trial) -> ContrastEstimates | None:
            (own,) = probability_effects(other, [middle])
            return own.differences if own else None

        found.warnings += dose_bends(trial, treatment.name, study)
    return found
