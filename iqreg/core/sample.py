"""The numbers of a regression problem, with rows sorted by environment."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from iqreg._columns import few_values
from iqreg._typing import Floats, Ints
from iqreg.core.quantiles import pooled_quantiles, thinned, weighted_quantile
from iqreg.core.response import Response, response_of
from iqreg.core.units import Units


@dataclass(frozen=True, eq=False)
class Sample:
    """Regressors, response and environments, in the data's own units."""

    x: Floats  # (columns, rows)
    response: Response
    weights: Floats  # sum to 1 in each environment
    starts: Ints  # environment e owns rows starts[e]:starts[e + 1]
    env_weights: Floats  # sum to 1
    intercept: int  # the constant column, or -1
    env_intercepts: bool  # one intercept per environment
    groups: Ints | None = None  # cluster codes
    extra: Floats | None = None  # (functions * columns, rows): further instruments
    partial: bool = False  # rows were left out, so columns may have become dependent

    @property
    def y(self) -> Floats:
        """The response's working values."""
        return self.response.values

    @property
    def n_env(self) -> int:
        return len(self.env_weights)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @property
    def env(self) -> Ints:
        """The environment of each row."""
        return np.repeat(np.arange(self.n_env), self.sizes)

    @cached_property
    def mass(self) -> Floats:
        """The weight of each row in the pooled loss; they sum to 1."""
        return self.weights * np.repeat(self.env_weights, self.sizes)

    @cached_property
    def uniform(self) -> bool:
        """Whether all rows weigh the same."""
        return bool(np.ptp(self.mass) <= 1e-12 * self.mass[0])

    @property
    def unequal_mass(self) -> Floats | None:
        return None if self.uniform else self.mass

    @cached_property
    def effective_size(self) -> float:
        """Kish's effective number of rows."""
        return float(len(self.y) if self.uniform else 1 / np.sum(self.mass**2))

    @cached_property
    def units(self) -> Units:
        """The rows or clusters, given the environments."""
        return Units(self.starts, self.weights, self.groups)

    @cached_property
    def effective_sizes(self) -> Floats:
        """Kish's effective number of rows in each environment."""
        return 1 / self.env_sums(self.weights**2)

    @cached_property
    def few_values(self) -> Floats | None:
        """The response's distinct values, if it is a score."""
        return few_values(self.y)

    @property
    def two_valued(self) -> bool:
        return self.few_values is not None and len(self.few_values) == 2

    def per_row(self, values: Any) -> Any:
        """One value per environment, repeated for its rows."""
        return np.repeat(values, self.sizes, axis=0)

    def rows(self, e: int) -> slice:
        return slice(int(self.starts[e]), int(self.starts[e + 1]))

    def mean(self, values: Floats) -> float:
        """The weighted mean of one value per row."""
        return float(np.einsum("i,i", self.mass, values))

    def env_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    def env_means(self, x: Floats) -> Floats:
        """(columns, environments): the weighted means of (columns, rows)."""
        return np.add.reduceat(x * self.weights, self.starts[:-1], axis=1)

    def _of_rows(self, rows: Ints, starts: Ints, env_weights: Floats) -> "Sample":
        weights = self.weights[rows]
        weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), np.diff(starts))
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            response=self.response.subsample(rows, starts),
            weights=weights,
            starts=starts,
            env_weights=env_weights / env_weights.sum(),
            groups=None if self.groups is None else self.groups[rows],
            extra=None if self.extra is None else self.extra.take(rows, axis=1),
            partial=True,
        )

    def take(self, rows: Ints) -> "Sample":
        """The sample of these rows, sorted by environment. Environments keep their weights."""
        counts = np.bincount(np.searchsorted(self.starts, rows, "right") - 1, minlength=self.n_env)
        starts = np.concatenate([[0], np.cumsum(counts[counts > 0])])
        return self._of_rows(rows, starts, self.env_weights[counts > 0])

    def resample(self, units: Units, rng: np.random.Generator) -> "Sample":
        """A bootstrap sample. Where clusters span environments, weight follows the rows drawn."""
        rows, starts, groups, stratified = units.draw(rng)
        totals = np.add.reduceat(self.mass[rows], starts[:-1])
        omega = self.env_weights[self.env[rows[starts[:-1]]]] if stratified else totals
        return replace(self._of_rows(rows, starts, omega), groups=groups).completed()

    def completed(self) -> "Sample":
        """With any censored values imputed from just these rows and columns."""
        response = self.response.completed(self.x, self.mass, self.starts)
        return self if response is self.response else replace(self, response=response)

    @cached_property
    def imputation_inflation(self) -> Floats:
        """By environment, the variance of a mean of the working values over its nominal one.

        With a share m of missing information, that is 1 / (1 - m) + m, by Rubin's rules.
        """
        shares = np.minimum(self.env_sums(self.weights * self.response.missing_information), 0.95)
        return np.asarray(1 / (1 - shares) + shares)

    def with_response(self, y: Floats) -> "Sample":
        return replace(self, response=response_of(y, self.starts))

    def without(self, envs: Collection[int]) -> "Sample":
        """The sample of the other environments."""
        if not len(envs):
            return self
        others = ~np.isin(np.arange(self.n_env), list(envs))
        return self.take(np.flatnonzero(self.per_row(others))).completed()

    def thin(self, size: int, rng: np.random.Generator) -> "Sample":
        """About ``size`` shuffled rows, spread as evenly as can be over the environments."""
        quota = max(size // self.n_env, 50)
        rows = [
            start + rng.choice(n, min(n, quota), replace=False)
            for start, n in zip(self.starts[:-1], self.sizes, strict=True)
        ]
        return self.take(np.concatenate(rows))

    def residuals(self, coefficients: Floats) -> Floats:
        """y less the fit, for a coefficient per column and perhaps an intercept per environment."""
        p = len(self.x)
        slopes, intercepts = coefficients[:p].copy(), coefficients[p:]
        if self.env_intercepts and len(intercepts):
            slopes[self.intercept] = 0.0
            return self.y - slopes @ self.x - self.per_row(intercepts) * self.x[self.intercept]
        return self.y - slopes @ self.x

    def level_codes(self, columns: Sequence[int]) -> Ints | None:
        """Each row's level, if a term has no more levels than it can fit freely.

        A lone column that is mostly one value has two: that value, and the others.
        """
        some = thinned(self.x[columns[0]], 500)
        values, counts = np.unique(some, return_counts=True)
        if len(columns) == 1:
            common = counts.max() >= len(some) / 2
            return (
                (self.x[columns[0]] != values[counts.argmax()]).astype(np.int64) if common else None
            )
        if len(values) > len(columns) + 1:
            return None
        key = np.zeros(len(self.y))
        for j, weight in zip(columns, np.sqrt(np.arange(len(columns)) + np.pi), strict=True):
            key += weight * self.x[j]
        levels, codes = np.unique(key, return_inverse=True)
        return codes if len(levels) <= len(columns) + 1 else None

    def quantiles(self, values: Floats, levels: list[float]) -> Floats:
        """Weighted quantiles of one value per row."""
        return pooled_quantiles(values, self.unequal_mass, levels)

    def env_quantiles(self, values: Floats, tau: float, envs: Iterable[int]) -> Floats:
        """The weighted quantile in each of these environments, halfway between any that tie."""
        return np.array(
            [
                weighted_quantile(values[rows], self.weights[rows], tau, "averaged_inverted_cdf")
                for rows in map(self.rows, envs)
            ]
        )

    def robust_sd(self, values: Floats) -> float:
        """The interquartile range over 1.349, or a mean deviation if most values tie."""
        low, middle, high = self.quantiles(values, [0.25, 0.5, 0.75])
        distance = np.abs(values - middle)
        quartile, mean = (high - low) / 1.349, 1.2533 * self.mean(distance)
        if quartile > 0.05 * mean:
            return float(quartile)
        # Either most values tie or a few are vast; capping the distances tells which.
        cap = self.quantiles(distance, [0.95])[0]
        capped = self.mean(np.minimum(distance, cap))
        return float(max(quartile, capped) if capped > 1e-9 * mean or quartile > 0 else mean)
