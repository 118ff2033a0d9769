"""Finding the few environments that no set of terms fits, as where y was intervened on."""

from collections.abc import Callable

import numpy as np

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.estimators.fit import Fit
from iqreg.estimators.rule import INVARIANT, NONE, Rule
from iqreg.inference.assessment import Assessment
from iqreg.inference.diagnostics import env_quantiles
from iqreg.inference.evidence import Evidence
from iqreg.inference.invariance import gaps_from

MINORITY = 0.25  # of the environments
_MOST_WEIGHT = 1 / 3
_SUSPECT = 2.0  # times the typical gap, under a fit that the odd environments still pull at
_LIKELY = 6
_UNEVEN = 0.001  # a set that holds is doubted if its spread varies by over about 3%
ODD = 4.0  # times the others' gap, under the fit without them
_LEAST = 2.5  # ... and at least this many tolerances of the residual scale


def _least_gap(rule: Rule, found: Assessment, bar: float) -> float:
    return (bar * _LEAST * rule.tolerance * found.scale / found.scaled.y_scale) ** 2


def suspects(fit: Fit, room: int, weight: float) -> list[int]:
    """Up to ``room`` environments that lie far from the chosen fit, or from a better one.

    An odd environment can hide the right set altogether, so the stand-in is asked what would
    be best without each likely one. ``weight`` is the share that is already set aside.
    """
    estimator, evidence, everything = fit.estimator, fit.evidence, fit.evidence.terms.everything
    if room <= 0 or not evidence[everything].test.df:
        return []
    holds, sets = fit.verdict != NONE, [fit.terms]
    if estimator.terms.free and (not holds or evidence[fit.terms].unevenness > _UNEVEN):
        likely = np.argsort(-evidence[everything].departure.gaps, kind="stable").tolist()
        choices = [[e] for e in likely[:_LIKELY]] + [likely[:n] for n in {2, room} if 1 < n <= room]
        sets += estimator.proposer.best_without(choices)
    ratios = np.zeros(evidence.sample.n_env)
    for found in map(evidence.__getitem__, sets):
        gaps, floors = found.departure.gaps, found.departure.floors
        # The fit leans towards an odd environment, so half of the least gap is ground enough.
        large = gaps > _least_gap(estimator.rule, found, 1.0 + holds) / 4
        ratios = np.maximum(ratios, large * gaps / (max(np.median(gaps), 0) + 2 * floors + 1e-300))
    worst = np.argsort(-ratios, kind="stable")[:room]
    fitting = weight + (1 - weight) * np.cumsum(evidence.sample.env_weights[worst]) <= _MOST_WEIGHT
    return list(worst[fitting & (ratios[worst] > _SUSPECT**2)].tolist())


def _carried_over(whole: Evidence, aside: list[int], beta: Floats) -> Floats:
    """The solver's coefficients for all environments, from those without the ones ``aside``."""
    sample, p = whole.sample, whole.scaled.data.n_columns
    out = whole.scaled.zeros()
    out[:p], out[p:][~np.isin(np.arange(sample.n_env), aside)] = beta[:p], beta[p:]
    if sample.levels:
        out[p:][aside] = env_quantiles(sample, whole.scaled.residuals(out), whole.tau, aside)
    return out


def far_from(
    whole: Evidence, rule: Rule, terms: TermSet, aside: list[int], bar: float = 1.0
) -> list[int]:
    """Those ``aside`` that lie far beyond the others' drift and their own noise."""
    rest, found = rule.evidence, rule.evidence[terms]
    residuals = whole.scaled.residuals(_carried_over(whole, aside, found.beta))
    gaps = gaps_from(whole.scaled, found.columns, whole.tau, residuals, aside)
    usual = max(float(rest.sample.env_weights @ found.departure.gaps), 0)
    noise = (
        np.median(found.departure.floors * rest.sample.effective_sizes)
        / whole.sample.effective_sizes
    )
    noise = np.clip(whole[terms].departure.floors, noise, 100 * noise)[aside]
    least = _least_gap(rule, found, bar)
    return [
        e
        for e, far in zip(aside, gaps > np.maximum(ODD**2 * (usual + noise), least), strict=True)
        if far
    ]


def _cleaner(trial: Fit, other: Fit) -> bool:
    """Whether a fit is free of a kind of fault that another has."""
    even = [not fit.evidence[fit.terms].unevenness for fit in (trial, other)]
    passing = [fit.verdict == INVARIANT for fit in (trial, other)]
    return (passing[0], even[0]) > (passing[1], even[1])


def _needed(trial: Fit, other: Fit) -> list[int]:
    """Those aside in ``trial`` that a fit with fewer aside, ``other``, does not make needless.

    If that one holds, and suits an environment, then the environment is not odd. It is the very
    evidence against the trial's terms, as when an experiment disturbs an effect of the response.
    """
    rule = trial.estimator.rule
    if other.verdict == NONE:
        return trial.aside
    far = set(far_from(trial.whole, rule, trial.terms, trial.aside, bar=2.0))
    if not _cleaner(trial, other):
        far &= set(far_from(trial.whole, rule, other.terms, trial.aside))
    return [e for e in trial.aside if e in far or e in other.aside]


def without_odd_ones(fit: Fit, without: Callable[[list[int]], Fit]) -> Fit:
    """Set suspects aside for as long as they prove odd, and keep the last fit that holds."""
    sample, best, tried = fit.whole.sample, fit, {frozenset(fit.aside)}
    while fit.verdict != INVARIANT:
        room, weight = (
            int(MINORITY * sample.n_env) - len(fit.aside),
            sample.env_weights[fit.aside].sum(),
        )
        aside = sorted(fit.aside + [fit.used[e] for e in suspects(fit, room, weight)])
        while set(aside) > set(fit.aside) and frozenset(aside) not in tried:
            tried.add(frozenset(aside))
            trial = without(aside)
            far = far_from(fit.whole, trial.estimator.rule, trial.terms, aside)
            if (proven := [e for e in _needed(trial, fit) if e in far]) == aside:
                break
            aside = proven
        else:
            break
        new = [e for e in aside if e not in fit.aside]
        for e in new if 1 < len(new) <= _LIKELY else ():
            fewer = without([other for other in trial.aside if other != e])
            trial = trial if e in _needed(trial, fewer) else fewer
        fit = trial
        best = best if fit.verdict == NONE else fit
    return best
