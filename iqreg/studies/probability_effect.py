"""A treatment's effect on the probability that the response exceeds a value.

Each site has its own risk in each arm, and those are averaged with fixed weights, so a site with
no events counts like any other. Adjustment is by standardisation: a row's indicator is replaced by
its residual from a logistic working model, plus the site's mean prediction under its arm. A linear
regression on the adjusters then removes what that model left. Randomisation makes the result
consistent whether or not either model is right (Tsiatis and others, 2008).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from iqreg._typing import Floats
from iqreg.inference.logistic import fit_logistic
from iqreg.studies.effect import ContrastEstimates, Trial
from iqreg.studies.mean_effect import Adjusted, PooledRegression, SiteRegressions


class Exceedance(NamedTuple):
    """By row, for one threshold."""

    events: Floats  # 0 or 1, or a pseudo-value if the response is censored
    lost: Floats  # the share of information that censoring took

    @classmethod
    def of(cls, trial: Trial, value: float) -> "Exceedance":
        sample = trial.sample
        cells = sample.env * (trial.arms.max() + 1) + trial.arms
        return cls(*sample.response.exceedance(value, cells, trial.arms, sample.mass))

    @property
    def rows_on_rarer_side(self) -> int:
        """Of those that were observed."""
        seen = self.events[self.lost == 0]
        return int(min(np.sum(seen > 0.5), np.sum(seen < 0.5)))


class Risks(NamedTuple):
    """One contrast at one threshold. A dose has its average risk in both places."""

    reference: float
    treated: float
    log_ratio: ContrastEstimates | None  # by the delta method: its errors, but not its value


class ProbabilityEffects(NamedTuple):
    differences: ContrastEstimates
    risks: list[Risks]


def _standardised(pooled: PooledRegression, events: Floats) -> tuple[Floats, Floats]:
    """The indicators after the logistic step, and each row's fitted probability."""
    sample, trial = pooled.sample, pooled.trial
    beta, sites = fit_logistic(sample, pooled.whitening @ pooled.x, np.clip(events, 0, 1))
    beta = beta @ pooled.whitening
    rest = beta[pooled.adjusters] @ pooled.x[pooled.adjusters]
    eta = sample.per_row(sites) + beta @ pooled.x
    if trial.by_site:
        return events, expit(eta)
    if trial.points is None:  # a dose keeps its own slope, and is adjusted at its mean
        return events - pooled.centred(expit(sample.per_row(sites) + rest)), expit(eta)
    values = events - expit(eta)
    for rows in (trial.arms == arm for arm in np.unique(trial.arms)):
        count = np.maximum(sample.env_sums(1.0 * rows), 1)
        level = sample.per_row(sample.env_sums((eta - rest) * rows) / count)
        values += rows * sample.per_row(pooled.site_means(expit(level + rest)))
    return values, expit(eta)


def _adjusted(pooled: PooledRegression, exceedance: Exceedance) -> Adjusted:
    sample, least = pooled.sample, 0.5 / len(pooled.sample.y)
    values, fitted = _standardised(pooled, exceedance.events)
    information = np.maximum(1 - pooled.site_means(exceedance.lost), 0.01)
    return replace(
        pooled.adjust(values),
        variances=np.maximum(fitted * (1 - fitted), 1e-9) / sample.per_row(information),
        information=information,
        share=float(np.clip(1 - sample.mean(exceedance.events), least, 1 - least)),
    )


def _within_sites(
    sites: SiteRegressions, adjusted: list[Adjusted], contrast: int
) -> ProbabilityEffects | None:
    trial, found = sites.pooled.trial, []
    if (differences := sites.within_sites(adjusted, trial.contrasts[contrast])) is None:
        return None
    informative = differences.informative
    for i, each in enumerate(adjusted):
        w = differences.weights[i] / differences.weights[i].sum()
        if trial.points is None:
            mean = float(w @ sites.pooled.site_means(each.values)[informative])
            found.append(Risks(mean, mean, None))
            continue
        reference, treated = map(sites.at, trial.points[[0, 1 + contrast]])
        low, high = (float(w @ sites.values(r, each)[informative]) for r in (reference, treated))
        found.append(Risks(low, high, None))
        if min(low, high) > 0:
            own = sites.estimates(treated / high - reference / low, each, informative)
            scale = (w**2 @ own.variances) / (w**2 @ differences.sites[i].variances)
            found[i] = Risks(low, high, replace(differences.at(i, scale), sites=[own]))
    return ProbabilityEffects(differences, found)


def _between_sites(
    pooled: PooledRegression, adjusted: list[Adjusted], contrast: int
) -> ProbabilityEffects | None:
    trial, found = pooled.trial, []
    if (differences := pooled.between_sites(adjusted, trial.contrasts[contrast])) is None:
        return None
    fit, mean = differences.regression, trial.sample.x[trial.columns] @ trial.sample.mass
    reference, treated = arms = np.tile(fit.weights @ fit.design, (2, 1))
    if trial.points is not None:
        arms[:, -len(mean) :] += trial.points[[0, 1 + contrast]] - mean
    for i, sites in enumerate(differences.sites):
        low, high = (fit.loadings(arms) @ sites.values).tolist()
        found.append(Risks(low, high, None))
        if min(low, high) > 0 and trial.points is not None:
            row = treated / high - reference / low
            scale = np.sum(fit.loadings(row) ** 2) / np.sum(fit.loadings(treated - reference) ** 2)
            found[i] = Risks(low, high, replace(differences.at(i, scale), contrast=row))
    return ProbabilityEffects(differences, found)


def probability_effects(
    trial: Trial, exceedances: list[Exceedance]
) -> list[ProbabilityEffects | None]:
    """By contrast. None if too few sites estimate it."""
    pooled, contrasts = PooledRegression(trial), range(len(trial.contrasts))
    adjusted = [_adjusted(pooled, each) for each in exceedances]
    if trial.by_site:
        return [_between_sites(pooled, adjusted, i) for i in contrasts]
    sites = SiteRegressions(pooled)
    return [_within_sites(sites, adjusted, i) for i in contrasts]
