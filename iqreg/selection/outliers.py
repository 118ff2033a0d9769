"""Setting aside the few environments that no set of terms fits, as where y was intervened on.

A gap is the mean square difference between an environment's own fit and a pooled one, in the
solver's units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from iqreg._lazy import memoised
from iqreg._typing import Floats
from iqreg.core.pooled import fit_pooled
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.core.sample import Sample
from iqreg.core.terms import TermSet
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.selection.constants import Constants
from iqreg.selection.rule import INVARIANT, NONE
from iqreg.selection.selector import Selector

# Selects terms anew, without these environments.
SelectWithout = Callable[[frozenset[int]], "SubsetFit"]


def set_aside_outliers(
    first: "SubsetFit", select: SelectWithout, weights: Floats, constants: Constants
) -> "SubsetFit":
    """Set outliers aside in rounds, and return the last fit whose verdict is not "none"."""
    best = current = first
    while current.verdict() != INVARIANT:
        suspects = _within_limits(current, weights, constants)
        if (refit := _confirm(current, suspects, select)) is None:
            break
        current = _readmit(current, refit, select, constants)
        best = best if current.verdict() == NONE else current
    return best


def _within_limits(current: "SubsetFit", weights: Floats, constants: Constants) -> frozenset[int]:
    """The worst suspects, as far as those aside stay a minority in number and in weight."""
    room = int(constants.most_aside * len(weights)) - len(current.aside)
    worst = np.array(current.suspects(room) if room > 0 else [], np.int64)
    total = weights[list(current.aside)].sum() + np.cumsum(weights[worst])
    return frozenset(worst[total <= constants.most_aside_weight].tolist())


def _confirm(
    current: "SubsetFit", suspects: frozenset[int], select: SelectWithout
) -> "SubsetFit | None":
    """Refit without the suspected outliers, and keep out those still far from the refit."""
    aside = current.aside | suspects
    while aside > current.aside:
        refit = select(aside)
        confirmed = refit.outliers(refit.terms) & must_stay_aside(refit, current)
        if confirmed == aside:
            return refit
        aside = confirmed
    return None


def _readmit(
    current: "SubsetFit", refit: "SubsetFit", select: SelectWithout, constants: Constants
) -> "SubsetFit":
    """Take back, one at a time, the new outliers that need not stay aside once the others are."""
    new = sorted(refit.aside - current.aside)
    for e in new if 1 < len(new) <= constants.most_deleted else ():
        fewer = select(refit.aside - {e})
        refit = refit if e in must_stay_aside(refit, fewer) else fewer
    return refit


def must_stay_aside(refit: "SubsetFit", fewer: "SubsetFit") -> frozenset[int]:
    """Those aside in ``refit`` that are still outliers, given a fit with ``fewer`` aside.

    If that fit has a verdict and suits an environment, the environment is no outlier. It is the
    evidence against the refit's terms, as when an experiment disturbs a descendant of y.
    """
    if fewer.verdict() == NONE:
        return refit.aside
    far = refit.outliers(refit.terms, multiple=2.0)
    new, old = ((fit.verdict() == INVARIANT, fit.has_equal_scales()) for fit in (refit, fewer))
    better = new > old and not refit.terms > fewer.terms  # a proxy of y evens the scales out too
    return fewer.aside | (far if better else far & refit.outliers(fewer.terms))


def _noise_gaps(fit: Submodel, sample: Sample) -> Floats:
    """The gap that the median noise in a fit would give each of a sample's environments."""
    per_row = np.median(fit.invariance().noise_gaps * fit.sample.effective_sizes)
    return per_row / sample.effective_sizes


@dataclass(frozen=True, eq=False)
class SubsetFit:
    """A choice of terms on a subset of the environments: all but those ``aside``."""

    whole: Submodels  # of all environments
    aside: frozenset[int]
    selector: Selector  # on the subset
    terms: TermSet

    @memoised
    def verdict(self) -> str:
        return self.selector.rule.verdict(self.terms)

    def has_equal_scales(self) -> bool:
        return self.selector.rule.has_equal_scales(self.terms)

    def _least_gap(self, fit: Submodel, multiple: float) -> float:
        scales = multiple * self.selector.constants.least_gap * self.selector.tolerance
        return (scales * fit.scale() / fit.scaled.y_scale) ** 2

    def suspects(self, room: int) -> list[int]:
        """Up to ``room`` environments that lie far from this fit or a better one, worst first.

        An outlier can mask the right set altogether, so the approximation is asked which set would
        be best without each likely one.
        """
        submodels, c = self.selector.submodels, self.selector.constants
        if not (full := submodels.fit_full()).test().df:
            return []
        invariant, fits = self.verdict() != NONE, [submodels.fit(self.terms)]
        if not invariant and submodels.tau != 0.5:
            # A fit in a tail can pass through an outlier, and leave all the others far.
            median = submodels.at(0.5)
            fits, full = [*fits, median.fit(self.terms)], median.fit_full()
        if submodels.terms.free and not (invariant and self.has_equal_scales()):
            likely = np.argsort(-full.invariance().gaps, kind="stable").tolist()
            choices = [[e] for e in likely[: c.most_deleted]]
            choices += [likely[:n] for n in {2, room} if 1 < n <= room]
            fits += map(submodels.fit, self.selector.search.best_without(choices))
        ratios = np.zeros(submodels.sample.n_env)
        for fit in fits:
            gaps = fit.invariance().gaps
            # The fit leans towards an outlier, so half of the least distance is ground enough.
            large = gaps > self._least_gap(fit, 1.0 + invariant) / 4
            typical = max(np.median(gaps), 0) + 2 * _noise_gaps(fit, submodels.sample) + 1e-300
            ratios = np.maximum(ratios, large * gaps / typical)
        used = sorted(set(range(self.whole.sample.n_env)) - self.aside)
        worst = np.argsort(-ratios, kind="stable")[:room].tolist()
        return [used[e] for e in worst if ratios[e] > c.suspect_ratio**2]

    def _residuals(self, fit: Submodel) -> Floats:
        """In all environments. With intercepts, each one that is aside gets its best."""
        scaled, sample, aside = self.whole.scaled(), self.whole.sample, sorted(self.aside)
        beta, p = scaled.zeros(), scaled.data.n_columns
        beta[:p], beta[p:][~np.isin(np.arange(sample.n_env), aside)] = fit.beta[:p], fit.beta[p:]
        if sample.env_intercepts:
            beta[p:][aside] = sample.env_quantiles(scaled.residuals(beta), fit.tau, aside)
        return scaled.residuals(beta)

    def outliers(self, terms: TermSet, multiple: float = 1.0) -> frozenset[int]:
        """Those aside whose gap is far beyond their noise and the others' drift on ``terms``."""
        fit, sample = self.selector.submodels.fit(terms), self.whole.sample
        residuals, noise, far = self._residuals(fit), _noise_gaps(fit, sample), set()
        drift = max(float(fit.sample.env_weights @ fit.invariance().gaps), 0)
        scale = fit.sample.robust_sd(fit.solution().residuals) + SMALLEST_SCALE
        for e in self.aside:
            site = self.whole.scaled().only(e)
            own = site.residuals(fit_pooled(site, fit.tau, fit.columns).beta)
            expected = drift + noise[e] * max(site.sample.robust_sd(own) / scale, 1) ** 2
            least = max(
                self.selector.constants.outlier_ratio**2 * expected, self._least_gap(fit, multiple)
            )
            if site.sample.mean((own - residuals[sample.rows(e)]) ** 2) > least:
                far.add(e)
        return frozenset(far)
