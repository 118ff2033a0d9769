"""A treatment's effect at quantiles: which of them the data can give, and how."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from iqreg._typing import Bools
from iqreg._validation import listing
from iqreg.core.aliasing import not_estimable
from iqreg.curves.shape_selection import nonlinear_terms
from iqreg.design.treatment import Treatment
from iqreg.estimators.censoring_cautions import censored_in, estimable, short_groups
from iqreg.inference.across_quantiles import band_level
from iqreg.inference.follow_up import follow_up
from iqreg.inference.submodels import Submodel
from iqreg.results.effect_parts import ContrastParts, EffectParts, dose_bends, not_identified
from iqreg.results.specification import NumericDesign
from iqreg.studies.effect import ContrastEstimates, Trial
from iqreg.studies.mass_points import Arms, mass_points, with_ties
from iqreg.studies.mean_effect import mean_effect
from iqreg.studies.quantile_effect import full_fits, least_quantile, quantile_effects

_FEW_BEYOND = 10
_ABOVE = "above=[...] gives the effect on the probability of exceeding a value."


def _on_mass_points(
    trial: Trial, taus: Sequence[float], alpha: float, found: EffectParts
) -> dict[tuple[int, float], Bools]:
    """Fill in the rows that compare the arms directly.

    Where some sites lie clearly off the mass point, return those that have no effect instead.
    """
    points, score = mass_points(trial.sample), trial.sample.few_values is not None
    tied, both, one = {}, dict[float, float](), set[float]()
    for i, part in enumerate(found.contrasts if len(points) else ()):
        for arms in filter(None, (Arms.of(trial, i, tau) for tau in taus)):
            values = arms.quantiles()
            shared = values[0] == values[1] and values[0] in points
            if score or (shared and not arms.sites_apart(values[0]).any()):
                row = arms.row(alpha, band_level(alpha, np.array(taus)))
                part.direct[arms.tau], both[arms.tau] = (row, arms.n_sites), values[0]
            elif shared or (np.isin(values, points).any() and not trial.sample.response.step):
                one.add(arms.tau)
                if shared and not trial.by_site:
                    tied[i, arms.tau] = arms.tied_sites()
    if score:
        found.warnings.append(
            f"The response has only {len(points)} values, so its quantiles say little: these are "
            "differences of the arms' quantiles, with no adjustment. Leave taus out for the "
            "effect on probabilities, or pass above=."
        )
    elif both:
        found.warnings.append(
            f"At tau = {listing(sorted(both))} the quantile sits on a mass point in both arms, at "
            f"{listing(sorted(set(both.values())))}, so the effect there is 0. {_ABOVE}"
        )
    if one:
        found.warnings.append(
            f"tau = {listing(sorted(one))} falls on a mass point of the response in some arms or "
            f"sites, where errors and tests do not hold. {_ABOVE}"
        )
    return tied


def _within_small_sites(trial: Trial, taus: Sequence[float], found: EffectParts) -> list[int]:
    """Give each contrast the quantiles that a site has enough rows for.

    Returns those with one or two rows an arm, whose median is their mean.
    """
    lost, fewest, tiny = set[float](), np.inf, []
    for i, part in enumerate(found.contrasts):
        rows, wanted = trial.rows_per_arm(i), [tau for tau in taus if tau not in part.direct]
        least = least_quantile(rows) if rows >= 3 else 0.5 + trial.sample.response.imputed.any()
        part.positions = [tau for tau in wanted if min(tau, 1 - tau) > least - 1e-9]
        tiny += [i] * (rows < 3 and bool(part.positions))
        if len(part.positions) < len(wanted):
            lost, fewest = lost | {*wanted} - {*part.positions}, min(fewest, rows)
    if lost:
        least = np.ceil(100 * least_quantile(fewest)) / 100
        reach = f"only tau from {least:g} to {1 - least:g}" if fewest >= 3 else "only the median"
        if fewest < 3 and trial.sample.response.imputed.any():
            reach = "no quantile of a censored response"
        several = trial.sample.n_env > 1
        pooled = " For quantiles of all sites together, pass them as groups in place of env."
        found.warnings.append(
            f"{'A typical site' if several else 'The study'} has {fewest:g} "
            f"row{'s' * (fewest > 1)} in an arm, which can give {reach}. So tau = "
            f"{listing(sorted(lost), 20)} has no estimate. {_ABOVE}{pooled * several}"
        )
    found.notes += [
        "The median of one or two rows is their mean, so this is an effect on the mean. It is that "
        "on the median if the treatment leaves the skew and spread alone, or there is no skew."
    ] * bool(tiny)
    return tiny


def _within_follow_up(
    numeric: NumericDesign, treatment: Treatment, trial: Trial, fit: Submodel, found: EffectParts
) -> int:
    """Take a quantile from the contrasts that censoring hides; count the sites that it hides."""
    contrasts = np.zeros((len(trial.contrasts), len(numeric.sample.x)))
    contrasts[:, trial.columns] = trial.contrasts
    reach = follow_up(fit)
    lost = not_estimable(contrasts, reach.null_space)
    lost |= trial.by_site and bool(reach.table or reach.environments)
    if lost.any():
        reach = reach if trial.by_site else reach._replace(environments=())
        cause = censored_in(fit.tau, short_groups(reach, fit.sample, numeric.all_names))
        labels = listing(compress(treatment.labels, lost))
        found.warnings.append(f"{cause} So {labels} has no estimate there. {_ABOVE}")
    for part in compress(found.contrasts, lost):
        part.positions = [tau for tau in part.positions if tau != fit.tau]
    return 0 if lost.all() else len(reach.environments)


def _curved_adjusters(numeric: NumericDesign, trial: Trial, fit: Submodel) -> Iterator[str]:
    terms = replace(trial.terms, may_bend=trial.terms.may_bend - {trial.term})
    if bent := numeric.names(nonlinear_terms(fit.sample, terms, terms.everything, fit.tau)):
        yield (
            f"The adjuster {listing(bent)} clearly bends, but enters as a line. Unless the "
            f"treatment was randomised, that biases the effect: write s({bent[0]})."
        )


def _from_quantile_fits(
    numeric: NumericDesign,
    treatment: Treatment,
    trial: Trial,
    found: EffectParts,
    taus: list[float],
) -> None:
    """Fill in the estimates of the contrasts that have none yet."""
    fits, first = dict(zip(taus, full_fits(trial, taus), strict=True)), len(found.warnings)
    hidden = {t: _within_follow_up(numeric, treatment, trial, fits[t], found) for t in taus}
    if not any(part.positions or part.direct for part in found.contrasts):
        raise ValueError(
            f"The effect of {treatment.name} is not estimable. {found.warnings[first]}"
        )
    if counts := [f"{n} at tau = {tau:g}" for tau, n in hidden.items() if n]:
        found.warnings.append(
            f"In some sites the quantile is censored, and so not estimable: {', '.join(counts)}. "
            "They have no effect of their own, and weigh less in the average."
        )
    study = cache(lambda own: quantile_effects(trial, [fits[tau] for tau in own]))
    for i, part in enumerate(found.contrasts):
        if part.positions and not part.estimates and set(part.positions) <= set(taus):
            part.estimates = study(tuple(part.positions))[i]
    needed = max(_FEW_BEYOND, 2 * len(trial.sample.x))
    if far := [t for t in taus if trial.sample.effective_size * min(t, 1 - t) < needed]:
        found.warnings.append(
            f"Too few rows lie beyond tau = {listing(far)} for reliable errors. Stay nearer 0.5."
        )
    found.notes += _curved_adjusters(numeric, trial, fits[min(taus, key=lambda t: abs(t - 0.5))])


def at_quantiles(
    numeric: NumericDesign, treatment: Treatment, trial: Trial, asked: list[float], alpha: float
) -> EffectParts:
    sample, parts = trial.sample, [ContrastParts() for _ in treatment.labels]
    taus, dropped = estimable(sample, asked, f" {_ABOVE}")
    found = EffectParts("tau", asked, asked, np.inf, parts, [each.message for each in dropped])
    tied = _on_mass_points(trial, taus, alpha, found)
    tiny = _within_small_sites(trial, taus, found)
    for i in tiny:
        parts[i].estimates = mean_effect(trial, i)
    if taus := sorted({t for i, part in enumerate(parts) if i not in tiny for t in part.positions}):
        _from_quantile_fits(numeric, treatment, trial, found, taus)
    if (taus or tiny) and not any(part.estimates or part.direct for part in parts):
        raise not_identified(trial, treatment.name)
    for (i, tau), sites in tied.items():
        if (estimates := parts[i].estimates) and tau in parts[i].positions:
            parts[i].estimates = with_ties(estimates, parts[i].positions.index(tau), sites)
    if trial.points is None and parts[0].estimates:
        middle = [min(parts[0].positions, key=lambda tau: abs(tau - 0.5))]

        def study(other: Trial) -> ContrastEstimates | None:
            if tiny:
                return mean_effect(other, 0)
            return quantile_effects(other, full_fits(other, middle))[0]

        found.warnings += dose_bends(trial, treatment.name, study)
    return found
