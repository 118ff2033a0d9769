"""The pooled quantile regression on one set of terms, with its tests and standard errors."""

from collections.abc import Collection

import numpy as np

from iqreg._columns import varies_within
from iqreg._lazy import forget, memoised
from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import identified
from iqreg.core.noise_scale import precisions
from iqreg.core.pooled import QuantileFit, fit_pooled
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.core.response import NoiseModel, Response
from iqreg.core.rows import first_moments, second_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, standardised
from iqreg.core.terms import Terms, TermSet
from iqreg.core.units import Units
from iqreg.inference import covariance
from iqreg.inference.density import Density, estimate_density, normal_density
from iqreg.inference.heteroscedasticity import scale_variation, winsorised
from iqreg.inference.invariance import ChiSquared, InvarianceTest, test_invariance
from iqreg.inference.sandwich import (
    Covariance,
    Meat,
    SchurComplement,
    in_data_units,
    invert,
    random_intercept_step,
    sandwich,
)
from iqreg.inference.wald_tests import WaldTests

COV_TYPES = ("local", "nid", "kernel", "environments")
_DENSITIES = {"nid": covariance.hendricks_koenker_density, "kernel": covariance.powell_density}


def units_of(sample: Sample, cov_type: str) -> Units:
    return sample.units.with_environments if cov_type == "environments" else sample.units


class Submodel:
    """It is solved when it is made. Each further statistic is computed on its first call."""

    def __init__(
        self, scaled: Scaled, terms: Terms, tau: float, chosen: TermSet, start: Floats | None
    ) -> None:
        self.scaled, self.sample, self.tau = scaled, scaled.sample, tau
        self.columns = identified(scaled, terms.support(chosen))
        known = set(self.columns.tolist())
        self.columns_of = {t: [j for j in terms.columns[t] if j in known] for t in chosen}
        fit = fit_pooled(scaled, tau, self.columns, start)
        self.beta = fit.beta
        self._fits = {False: _StoredFit(scaled, scaled.response, tau, fit)}
        if scaled.response.reported is scaled.response:
            self._fits[True] = self._fits[False]

    def solution(self) -> QuantileFit:
        """The fit that errors and tests rest on. Its coefficients are `beta`."""
        return self._fits[False].with_rows()

    def reported(self) -> QuantileFit:
        """The fit whose coefficients are reported."""
        if True not in self._fits:
            fit = fit_pooled(self.scaled, self.tau, self.columns, self.beta, reported=True)
            self._fits[True] = _StoredFit(self.scaled, self.scaled.response.reported, self.tau, fit)
        return self._fits[True].with_rows()

    def free_rows(self) -> None:
        """Free the results that have a value per row."""
        forget(self, "density", "_winsorised", "_precisions")
        for fit in self._fits.values():
            fit.free_rows()

    def coefficients(self) -> Floats:
        """The reported ones, in the data's units."""
        return self.scaled.coefficients(self.reported().beta)

    @memoised
    def loss(self) -> float:
        """The mean check loss, in the units of y."""
        losses = self.scaled.response.loss(self.reported().residuals, self.tau)
        return self.sample.mean(losses) * self.scaled.y_scale

    @memoised
    def _precisions(self) -> Floats:
        return precisions(self.scaled, self.columns, self.solution().residuals)

    def noise_model(self, rows: slice) -> NoiseModel:
        """This fit's, for a refit of rows that are too few for one of their own."""
        return lambda _: self._precisions()[rows]

    @memoised
    def density(self) -> Density:
        return estimate_density(self.scaled, self.columns, self.tau, self.solution())

    @memoised
    def invariance(self) -> InvarianceTest:
        return test_invariance(self.scaled, self.columns, self.tau, self.solution(), self.density())

    def test(self) -> ChiSquared:
        return self.invariance().test

    def drift(self) -> float:
        """The root mean square gap between own and pooled fits, net of noise, in units of y."""
        square = max(float(self.sample.env_weights @ self.invariance().gaps), 0)
        return float(np.sqrt(square) * self.scaled.y_scale) if self.test().df else np.nan

    @memoised
    def _winsorised(self) -> Floats:
        return winsorised(self.sample, self.solution().residuals, self.tau)

    @memoised
    def scale(self) -> float:
        """The check loss of the winsorised residuals, as the standard deviation of normal noise."""
        return self._scale_of(self._winsorised())

    def weighted_scale(self, precision: Floats) -> float:
        """`scale`, with each residual multiplied by its row's precision."""
        r = self.solution().residuals * precision
        return self._scale_of(winsorised(self.sample, r, self.tau))

    def _scale_of(self, residuals: Floats) -> float:
        scores = self.scaled.response.scores(self.solution().residuals, self.tau, 0.0)
        loss = self.sample.mean(residuals * scores)
        return max(loss / normal_density(self.tau), SMALLEST_SCALE) * self.scaled.y_scale

    @memoised
    def scale_variation(self) -> float:
        return scale_variation(self.scaled, self.columns, self._winsorised())

    @memoised
    def _equations(self) -> tuple[Floats, Meat, Floats]:
        """Per environment: the Hessian, the scores' covariance, and their sum."""
        scaled, columns, scores = self.scaled, self.columns, self.solution().scores
        sums = first_moments(scaled.data, columns, self.sample.mass * scores)
        meat = covariance.quantile_meat(scaled, columns, self.tau, scores)
        return self.density().blocks, meat, sums

    def wald_tests(self, intercept_sd: float = 0.0) -> WaldTests:
        """Of each term's effect on the quantile.

        With few environments, a null column whose mean differs between them picks up the
        differences in their intercepts. So the intercepts may be random, with standard deviation
        ``intercept_sd`` in the units of y. The larger it is, the more only the variation within
        environments counts.
        """
        sample, beta, (blocks, meat, sums) = self.sample, self.beta.copy(), self._equations()
        if intercept_sd and sample.intercept >= 0 and not sample.env_intercepts:
            variance = (intercept_sd / self.scaled.y_scale) ** 2
            step, matrix = random_intercept_step(sample, blocks, meat, sums, variance)
            beta[self.columns] += step
        else:
            bread = SchurComplement.of_blocks(blocks, sample.env_intercepts)
            matrix = sandwich(sample, bread, meat).slopes
        return self._wald_tests(beta, matrix)

    def mean_wald_tests(self) -> WaldTests:
        """Of each term's effect on the mean, by least squares on the winsorised residuals."""
        scaled, sample, columns, r = self.scaled, self.sample, self.columns, self._winsorised()
        gram = sample.env_weights[:, None, None] * scaled.gram(columns)
        bread = SchurComplement.of_blocks(gram, sample.env_intercepts)
        sums, step = first_moments(scaled.data, columns, sample.mass * r), scaled.zeros()
        centred = np.einsum("eij,ej->i", bread.centring(sample.n_env), sums)
        step[self.slopes] = invert(bread.matrix) @ centred
        r = r - scaled.fitted(step)
        if sample.env_intercepts:
            r -= sample.per_row(sample.env_sums(sample.weights * r))
        df_share = max(1 - len(scaled.positions(columns)) / sample.effective_size, 0.1)
        inflation = sample.per_row(sample.imputation_inflation)
        meat = covariance.empirical_meat(scaled, columns, r * np.sqrt(inflation / df_share))
        return self._wald_tests(self.beta + step, sandwich(sample, bread, meat).slopes)

    @property
    def slopes(self) -> Ints:
        """The columns that have one coefficient for all environments."""
        return self.columns[int(self.sample.env_intercepts) :]

    def _wald_tests(self, beta: Floats, matrix: Floats) -> WaldTests:
        place = {j: i for i, j in enumerate(self.slopes.tolist())}
        slots = {term: [place[j] for j in columns] for term, columns in self.columns_of.items()}
        return WaldTests(slots, beta[self.slopes], matrix)

    def sandwich(self, cov_type: str) -> Covariance:
        """The covariance of the `solution`."""
        scaled, columns, tau, fit = self.scaled, self.columns, self.tau, self.solution()
        blocks = self.density().blocks
        if cov_type in _DENSITIES:
            weights = _DENSITIES[cov_type](scaled, columns, tau, fit) * self.density().information
            blocks = second_moments(scaled.data, columns, self.sample.mass * weights)
        if units_of(self.sample, cov_type).between:
            return covariance.between_environments(scaled, columns, blocks, fit)
        bread = SchurComplement.of_blocks(blocks, self.sample.env_intercepts)
        meat = covariance.quantile_meat(scaled, columns, tau, fit.scores)
        return in_data_units(scaled, columns, bread, sandwich(self.sample, bread, meat))

    def covariance(self, cov_type: str) -> Covariance:
        """That of the `reported` fit, whose distance from the `solution` adds to its error."""
        found = self.sandwich(cov_type)
        gap = self.scaled.changes_in_units((self.reported().beta - self.beta)[:, None])
        return found._replace(root=np.hstack([found.root, gap])) if gap.any() else found


class _StoredFit:
    """A fit whose residuals and scores can be freed, and computed again from its coefficients."""

    def __init__(self, scaled: Scaled, response: Response, tau: float, fit: QuantileFit) -> None:
        self._scaled, self._response, self._tau, self._fit = scaled, response, tau, fit
        self._kept: tuple[Ints, Ints] | None = None  # the rows on the fit, and with a stored score

    def _usual_scores(self, r: Floats) -> Floats:
        return self._response.scores(r, self._tau, np.nan)

    def free_rows(self) -> None:
        if self._kept is None:
            _, r, scores, _ = self._fit
            self._kept = np.flatnonzero(r == 0), np.flatnonzero(scores != self._usual_scores(r))
            self._fit = self._fit._replace(residuals=np.empty(0), scores=scores[self._kept[1]])

    def with_rows(self) -> QuantileFit:
        if self._kept is not None:
            r = self._response.residuals(self._scaled.residuals(self._fit.beta))
            r[self._kept[0]] = 0.0
            scores = self._usual_scores(r)
            scores[self._kept[1]] = self._fit.scores
            self._fit, self._kept = self._fit._replace(residuals=r, scores=scores), None
        return self._fit


class Submodels:
    """The submodels of one sample at one quantile. Each is fitted once."""

    def __init__(
        self, sample: Sample, terms: Terms, tau: float, scaled: Scaled | None = None
    ) -> None:
        self.sample, self.terms, self.tau, self._scaled = sample, terms, tau, scaled
        self._fitted: dict[TermSet, Submodel] = {}
        self._recent: dict[TermSet, Submodel] = {}

    def scaled(self) -> Scaled:
        self._scaled = self._scaled or standardised(self.sample, self.terms.boundable)
        return self._scaled

    def fit(self, terms: TermSet, start: Floats | None = None) -> Submodel:
        """``start`` is the fit of a subset. Only the latest few submodels keep their rows."""
        if terms not in self._fitted:
            self._fitted[terms] = Submodel(self.scaled(), self.terms, self.tau, terms, start)
        self._recent[terms] = self._recent.pop(terms, self._fitted[terms])
        if len(self._recent) > max(2, 1_000_000 // len(self.sample.y)):
            self._recent.pop(next(iter(self._recent))).free_rows()
        return self._fitted[terms]

    def fit_full(self) -> Submodel:
        return self.fit(self.terms.everything)

    @memoised
    def site_level_terms(self) -> TermSet:
        """Those that are constant within every environment."""
        varies = varies_within(self.sample.x, self.sample.starts)
        return frozenset(t for t, js in enumerate(self.terms.columns) if not varies[list(js)].any())

    def at(self, tau: float) -> "Submodels":
        """Those at another quantile, sharing the scaled arrays if they exist."""
        return Submodels(self.sample, self.terms, tau, self._scaled)

    def without(self, envs: Collection[int]) -> "Submodels":
        """Those of the other environments, in the same units."""
        if not envs:
            return self
        scaled = self.scaled().without(envs)
        return Submodels(scaled.sample, self.terms, self.tau, scaled)
