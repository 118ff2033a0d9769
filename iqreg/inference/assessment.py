"""The fit, the test and the errors of one set of terms."""

from functools import cached_property

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import identified
from iqreg.core.exact import PooledFit, fit_exact
from iqreg.core.pooled import SMALLEST_SCALE
from iqreg.core.rows import first_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet
from iqreg.core.units import Units
from iqreg.inference import covariance
from iqreg.inference.blocks import Eliminated, invert
from iqreg.inference.density import Density, estimate_density, normal_density
from iqreg.inference.invariance import Departure, Statistic, departure
from iqreg.inference.sandwich import Covariance, Meat, in_units, parts, with_random_levels
from iqreg.inference.signals import Signals
from iqreg.inference.spread import bulk, unevenness

COV_TYPES = ("local", "nid", "kernel", "environments")


def units_of(sample: Sample, cov_type: str) -> Units:
    return sample.units.with_environments if cov_type == "environments" else sample.units


class Assessment:
    """What the data say about one set of terms, each figure computed on first use."""

    def __init__(
        self, scaled: Scaled, terms: Terms, tau: float, chosen: TermSet, start: Floats | None
    ) -> None:
        self._start = start
        self._kept: tuple[PooledFit, Ints] | None = None  # with only the rows on the fit
        self.scaled, self.sample, self.tau = scaled, scaled.sample, tau
        self.columns: Ints = identified(scaled, terms.support(chosen))
        known = set(self.columns.tolist())
        self.columns_of = {t: [j for j in terms.columns[t] if j in known] for t in chosen}
        self._spread: PooledFit | None = None  # without its rows

    @cached_property
    def fit(self) -> PooledFit:
        """The fit that errors and tests rest on: `exact`, unless the response is rounded."""
        if (spans := self.scaled.spans) is None:
            return self.exact
        if self._spread is None:
            fit = fit_exact(self.scaled, self.tau, self.columns, self._start, spans=spans)
            self._spread = fit._replace(residuals=np.empty(0), scores=np.empty(0))
            return fit
        residuals = self.scaled.residuals(self._spread.beta) + spans.shift
        return self._spread._replace(residuals=residuals, scores=spans.scores(residuals, self.tau))

    @cached_property
    def exact(self) -> PooledFit:
        if self._kept is None:
            start = self.start if self.scaled.spans else self._start
            fit = fit_exact(self.scaled, self.tau, self.columns, start)
            on = np.flatnonzero(fit.residuals == 0)
            self._kept = fit._replace(residuals=np.empty(0), scores=fit.scores[on]), on
            return fit
        kept, on = self._kept
        residuals = self.scaled.residuals(kept.beta)
        scores = np.where(residuals > 0, self.tau, self.tau - 1)
        residuals[on], scores[on] = 0.0, kept.scores
        return kept._replace(residuals=residuals, scores=scores)

    @cached_property
    def density(self) -> Density:
        return estimate_density(self.scaled, self.columns, self.tau, self.fit)

    def forget_rows(self) -> None:
        """Free the figures that have a value per row."""
        for name in ("fit", "exact", "density", "_bulk"):
            vars(self).pop(name, None)

    @property
    def start(self) -> Floats:
        """The coefficients of `fit`, to start other fits from."""
        return (self._spread or self.fit).beta if self.scaled.spans else self.beta

    @property
    def beta(self) -> Floats:
        return (self._kept[0] if self._kept else self.exact).beta

    @property
    def converged(self) -> bool:
        return (self._kept[0] if self._kept else self.exact).converged

    @cached_property
    def loss(self) -> float:
        """The mean check loss, in the units of y."""
        fit = self.exact
        return abs(self.sample.mean(fit.residuals * fit.scores)) * self.scaled.y_scale

    @cached_property
    def departure(self) -> Departure:
        return departure(self.scaled, self.columns, self.tau, self.fit, self.density)

    @property
    def test(self) -> Statistic:
        return self.departure.test

    @property
    def drift(self) -> float:
        """The root mean square gap between own and common fits, net of noise, in units of y."""
        square = float(self.sample.env_weights @ self.departure.gaps)
        return float(np.sqrt(max(square, 0)) * self.scaled.y_scale) if self.test.df else np.nan

    @cached_property
    def _bulk(self) -> Floats:
        return bulk(self.sample, self.fit.residuals, self.tau)

    @cached_property
    def scale(self) -> float:
        """The check loss with outliers pulled in, as the standard deviation of normal noise."""
        return self._scale_of(self._bulk)

    def weighted_scale(self, precision: Floats) -> float:
        """`scale`, with each residual multiplied by its row's precision."""
        return self._scale_of(bulk(self.sample, self.fit.residuals * precision, self.tau))

    def _scale_of(self, residuals: Floats) -> float:
        loss = self.sample.mean(residuals * self.fit.scores)
        return max(loss / normal_density(self.tau), SMALLEST_SCALE) * self.scaled.y_scale

    @cached_property
    def unevenness(self) -> float:
        return unevenness(self.scaled, self.columns, self._bulk)

    @cached_property
    def _equations(self) -> tuple[Floats, Meat, Floats]:
        """Per environment: the Hessian, the scores' covariance, and their sum."""
        scaled, columns, fit = self.scaled, self.columns, self.fit
        sums = first_moments(scaled.data, columns, self.sample.mass * fit.scores)
        return self.density.blocks, covariance.exact_meat(scaled, columns, self.tau, fit), sums

    def signals(self, level_sd: float = 0.0) -> Signals:
        """The evidence that each term has an effect.

        With few environments, an idle column whose mean differs between them picks up the
        differences in their levels. So the levels may be allowed a random part, of standard
        deviation ``level_sd`` in the units of y; the larger it is, the more only the variation
        within environments counts.
        """
        sample, beta, (blocks, meat, sums) = self.sample, self.start.copy(), self._equations
        if level_sd and sample.intercept >= 0 and not sample.levels:
            variance = (level_sd / self.scaled.y_scale) ** 2
            step, matrix = with_random_levels(sample, blocks, meat, sums, variance)
            beta[self.columns] += step
        else:
            matrix = parts(sample, Eliminated.of_blocks(blocks, sample.levels), meat).slopes
        return self._signals(beta, matrix)

    def mean_signals(self) -> Signals:
        """The same for the mean, by least squares with the outlying residuals pulled in."""
        scaled, sample, columns, beta = self.scaled, self.sample, self.columns, self.start.copy()
        data, slopes = scaled.data, columns[int(sample.levels) :]
        gram = data.omega[:, None, None] * data.gram[:, columns[:, None], columns]
        bread = Eliminated.of_blocks(gram, sample.levels)
        sums, step = first_moments(data, columns, sample.mass * self._bulk), scaled.zeros()
        centred = np.einsum("eij,ej->i", bread.centring(sample.n_env), sums)
        step[slopes] = invert(bread.matrix) @ centred
        left = self._bulk - scaled.fitted(step)
        if sample.levels:
            left -= sample.per_row(sample.env_sums(sample.weights * left))
        spare = max(1 - len(scaled.positions(columns)) / sample.effective_size, 0.1)
        meat = covariance.meat_of(scaled, columns, left / np.sqrt(spare))
        return self._signals(beta + step, parts(sample, bread, meat).slopes)

    def _signals(self, beta: Floats, matrix: Floats) -> Signals:
        slopes = self.columns[int(self.sample.levels) :]
        place = {j: i for i, j in enumerate(slopes.tolist())}
        slots = {term: [place[j] for j in own] for term, own in self.columns_of.items()}
        return Signals(slots, beta[slopes], matrix)

    def sandwich(self, cov_type: str) -> Covariance:
        """The covariance of `fit`."""
        scaled, columns, tau, fit = self.scaled, self.columns, self.tau, self.fit
        if cov_type == "nid":
            blocks = covariance.quotient_blocks(scaled, columns, tau, fit)
        elif cov_type == "kernel":
            blocks = covariance.kernel_blocks(scaled, columns, tau, fit)
        else:
            blocks = self.density.blocks
        if units_of(self.sample, cov_type).between:
            return covariance.between_environments(scaled, columns, blocks, fit)
        bread = Eliminated.of_blocks(blocks, self.sample.levels)
        meat = covariance.exact_meat(scaled, columns, tau, fit)
        return in_units(scaled, columns, bread, parts(self.sample, bread, meat))

    def covariance(self, cov_type: str) -> Covariance:
        """That of `exact`. On a rounded response it moves in steps, which adds to its error."""
        found = self.sandwich(cov_type)
        if self.scaled.spans is None:
            return found
        gap = self.scaled.changes_in_units((self.beta - self.fit.beta)[:, None])
        return found._replace(root=np.hstack([found.root, gap]))
