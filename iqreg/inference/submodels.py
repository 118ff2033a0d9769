"""The assessments of many sets of terms at one quantile, each made once."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import identified
from iqreg.core.exact import QuantileFit, fit_exact
from iqreg.core.pooled import SMALLEST_SCALE
from iqreg.core.rows import first_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, standardised
from iqreg.core.terms import Terms, TermSet
from iqreg.core.units import Units
from iqreg.inference import covariance
from iqreg.inference.blocks import SchurComplement, invert
from iqreg.inference.density import Density, estimate_density, normal_density
from iqreg.inference.invariance import ChiSquared, InvarianceTest, departure
from iqreg.inference.sandwich import Covariance, Meat, in_units, parts, with_random_levels
from iqreg.inference.spread import scale_variation, winsorised
from iqreg.inference.wald_tests import WaldTests

COV_TYPES = ("local", "nid", "kernel", "environments")


def units_of(sample: Sample, cov_type: str) -> Units:
    return sample.units.with_environments if cov_type == "environments" else sample.units


class Submodel:
    """What the data say about one set of terms, each figure computed on first use."""

    def __init__(
        self, scaled: Scaled, terms: Terms, tau: float, chosen: TermSet, start: Floats | None
    ) -> None:
        self._start = start
        self._kept: tuple[QuantileFit, Ints] | None = None  # with only the rows on the fit
        self.scaled, self.sample, self.tau = scaled, scaled.sample, tau
        self.columns: Ints = identified(scaled, terms.support(chosen))
        known = set(self.columns.tolist())
        self.columns_of = {t: [j for j in terms.columns[t] if j in known] for t in chosen}
        self._spread: QuantileFit | None = None  # without its rows

    @cached_property
    def fit(self) -> QuantileFit:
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
    def exact(self) -> QuantileFit:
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
    def departure(self) -> InvarianceTest:
        return departure(self.scaled, self.columns, self.tau, self.fit, self.density)

    @property
    def test(self) -> ChiSquared:
        return self.departure.test

    @property
    def drift(self) -> float:
        """The root mean square gap between own and common fits, net of noise, in units of y."""
        square = float(self.sample.env_weights @ self.departure.gaps)
        return float(np.sqrt(max(square, 0)) * self.scaled.y_scale) if self.test.df else np.nan

    @cached_property
    def _bulk(self) -> Floats:
        return winsorised(self.sample, self.fit.residuals, self.tau)

    @cached_property
    def scale(self) -> float:
        """The check loss with outliers pulled in, as the standard deviation of normal noise."""
        return self._scale_of(self._bulk)

    def weighted_scale(self, precision: Floats) -> float:
        """`scale`, with each residual multiplied by its row's precision."""
        return self._scale_of(winsorised(self.sample, self.fit.residuals * precision, self.tau))

    def _scale_of(self, residuals: Floats) -> float:
        loss = self.sample.mean(residuals * self.fit.scores)
        return max(loss / normal_density(self.tau), SMALLEST_SCALE) * self.scaled.y_scale

    @cached_property
    def scale_variation(self) -> float:
        return scale_variation(self.scaled, self.columns, self._bulk)

    @cached_property
    def _equations(self) -> tuple[Floats, Meat, Floats]:
        """Per environment: the Hessian, the scores' covariance, and their sum."""
        scaled, columns, fit = self.scaled, self.columns, self.fit
        sums = first_moments(scaled.data, columns, self.sample.mass * fit.scores)
        return self.density.blocks, covariance.exact_meat(scaled, columns, self.tau, fit), sums

    def wald_tests(self, level_sd: float = 0.0) -> WaldTests:
        """The evidence that each term has an effect.

        With few environments, an idle column whose mean differs between them picks up the
        differences in their levels. So the levels may be allowed a random part, of standard
        deviation ``level_sd`` in the units of y; the larger it is, the more only the variation
        within environments counts.
        """
        sample, beta, (blocks, meat, sums) = self.sample, self.start.copy(), self._equations
        if level_sd and sample.intercept >= 0 and not sample.env_intercepts:
            variance = (level_sd / self.scaled.y_scale) ** 2
            step, matrix = with_random_levels(sample, blocks, meat, sums, variance)
            beta[self.columns] += step
        else:
            matrix = parts(
                sample, SchurComplement.of_blocks(blocks, sample.env_intercepts), meat
            ).slopes
        return self._signals(beta, matrix)

    def mean_wald_tests(self) -> WaldTests:
        """The same for the mean, by least squares with the outlying residuals pulled in."""
        scaled, sample, columns, beta = self.scaled, self.sample, self.columns, self.start.copy()
        data, slopes = scaled.data, columns[int(sample.env_intercepts) :]
        gram = data.omega[:, None, None] * data.gram[:, columns[:, None], columns]
        bread = SchurComplement.of_blocks(gram, sample.env_intercepts)
        sums, step = first_moments(data, columns, sample.mass * self._bulk), scaled.zeros()
        centred = np.einsum("eij,ej->i", bread.centring(sample.n_env), sums)
        step[slopes] = invert(bread.matrix) @ centred
        left = self._bulk - scaled.fitted(step)
        if sample.env_intercepts:
            left -= sample.per_row(sample.env_sums(sample.weights * left))
        spare = max(1 - len(scaled.positions(columns)) / sample.effective_size, 0.1)
        meat = covariance.meat_of(scaled, columns, left / np.sqrt(spare))
        return self._signals(beta + step, parts(sample, bread, meat).slopes)

    def _signals(self, beta: Floats, matrix: Floats) -> WaldTests:
        slopes = self.columns[int(self.sample.env_intercepts) :]
        place = {j: i for i, j in enumerate(slopes.tolist())}
        slots = {term: [place[j] for j in own] for term, own in self.columns_of.items()}
        return WaldTests(slots, beta[slopes], matrix)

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
        bread = SchurComplement.of_blocks(blocks, self.sample.env_intercepts)
        meat = covariance.exact_meat(scaled, columns, tau, fit)
        return in_units(scaled, columns, bread, parts(self.sample, bread, meat))

    def covariance(self, cov_type: str) -> Covariance:
        """That of `exact`. On a rounded response it moves in steps, which adds to its error."""
        found = self.sandwich(cov_type)
        if self.scaled.spans is None:
            return found
        gap = self.scaled.changes_in_units((self.beta - self.fit.beta)[:, None])
        return found._replace(root=np.hstack([found.root, gap]))


class Submodels:
    """``evidence[terms]`` assesses a set, whichever estimator proposed it."""

    def __init__(
        self, sample: Sample, terms: Terms, tau: float, scaled: Scaled | None = None
    ) -> None:
        self.sample, self.terms, self.tau, self._scaled = sample, terms, tau, scaled
        self._sets: dict[TermSet, Submodel] = {}
        self._recent: dict[TermSet, Submodel] = {}

    @cached_property
    def scaled(self) -> Scaled:
        return self._scaled or standardised(self.sample, self.terms.boundable)

    @cached_property
    def site_level(self) -> TermSet:
        """The terms that are constant within every environment."""
        data, p = self.scaled.data, len(self.sample.x)
        squares = data.omega @ data.gram.diagonal(axis1=1, axis2=2)[:, :p]
        fixed = data.omega @ first_moments(data, np.arange(p), data.w) ** 2 >= (1 - 1e-9) * squares
        return frozenset(t for t, own in enumerate(self.terms.columns) if fixed[list(own)].all())

    def on(self, sample: Sample, terms: Terms) -> "Submodels":
        """The evidence of a changed table; itself if nothing has changed."""
        same = sample is self.sample and terms is self.terms
        return self if same else Submodels(sample, terms, self.tau)

    def at(self, tau: float) -> "Submodels":
        """The evidence at another quantile, sharing the scaled arrays if they exist."""
        scaled = vars(self).get("scaled", self._scaled)
        return Submodels(self.sample, self.terms, tau, scaled)

    def without(self, envs: Collection[int]) -> "Submodels":
        """The evidence from the other environments, in the same units."""
        scaled = self.scaled.without(envs)
        return Submodels(scaled.sample, self.terms, self.tau, scaled)

    def __getitem__(self, terms: TermSet) -> Submodel:
        return self.assess(terms)

    def assess(self, terms: TermSet, start: Floats | None = None) -> Submodel:
        """``start`` is the fit of a subset. Only the latest few sets keep their residuals."""
        if terms not in self._sets:
            self._sets[terms] = Submodel(self.scaled, self.terms, self.tau, terms, start)
        self._recent[terms] = self._recent.pop(terms, self._sets[terms])
        if len(self._recent) > max(2, 1_000_000 // len(self.sample.y)):
            self._recent.pop(next(iter(self._recent))).forget_rows()
        return self._sets[terms]
