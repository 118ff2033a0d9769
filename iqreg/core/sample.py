"""The numbers of a regression problem, with rows sorted by environment."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from iqreg._typing import Floats, Ints
from iqreg.core.quantiles import order_statistics
from iqreg.core.rounding import Spans, find_spans
from iqreg.core.units import Units

Number = TypeVar("Number", bound=np.generic)


def every_kth(values: NDArray[Number], enough: int) -> NDArray[Number]:
    """Evenly spaced rows of a long array, for figures that only set a tuning constant."""
    return values[
        ..., :: (values.shape[-1] // enough - 1) | 1 if values.shape[-1] > 2 * enough else 1
    ]


@dataclass(frozen=True, eq=False)
class Sample:
    """Regressors, response and environments, in the data's own units."""

    x: Floats  # (columns, rows)
    y: Floats
    weights: Floats  # sum to 1 in each environment
    starts: Ints  # environment e owns rows starts[e]:starts[e + 1]
    env_weights: Floats  # sum to 1
    intercept: int  # the constant column, or -1
    env_intercepts: bool  # one intercept per environment
    groups: Ints | None = None  # cluster codes
    extra: Floats | None = None  # (functions * columns, rows): further instruments
    partial: bool = False  # rows were left out, so columns may have become dependent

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

    @cached_property
    def effective_size(self) -> float:
        """Kish's effective number of rows."""
        return float(len(self.y) if self.uniform else 1 / np.sum(self.mass**2))

    @cached_property
    def units(self) -> Units:
        """The rows or clusters, given the environments."""
        return Units(self.starts, self.weights, self.groups)

    @cached_property
    def spans(self) -> Spans | None:
        """What each value of a rounded response stands for."""
        return find_spans(self.y, self.starts)

    @cached_property
    def effective_sizes(self) -> Floats:
        """Kish's effective number of rows in each environment."""
        return 1 / self.env_sums(self.weights**2)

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

    def take(self, rows: Ints) -> "Sample":
        """The sample of the given rows, which must stay grouped by environment.

        Environments that are left keep their relative weights.
        """
        counts = np.bincount(np.searchsorted(self.starts, rows, "right") - 1, minlength=self.n_env)
        present = counts > 0
        starts = np.concatenate([[0], np.cumsum(counts[present])])
        weights = self.weights[rows]
        weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), counts[present])
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            y=self.y[rows],
            weights=weights,
            starts=starts,
            env_weights=self.env_weights[present] / self.env_weights[present].sum(),
            groups=None if self.groups is None else self.groups[rows],
            extra=None if self.extra is None else self.extra.take(rows, axis=1),
            partial=True,
        )

    def resample(self, units: Units, rng: np.random.Generator) -> "Sample":
        """A bootstrap sample. Where clusters span environments, weight follows the rows drawn."""
        rows, starts, groups, stratified = units.draw(rng)
        totals = np.add.reduceat(self.mass[rows], starts[:-1])
        omega = self.env_weights[self.env[rows[starts[:-1]]]] if stratified else totals
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            y=self.y[rows],
            weights=self.mass[rows] / np.repeat(totals, np.diff(starts)),
            starts=starts,
            env_weights=omega / omega.sum(),
            groups=groups,
            extra=None if self.extra is None else self.extra.take(rows, axis=1),
            partial=True,
        )

    def without(self, envs: Collection[int]) -> "Sample":
        """The sample of the other environments."""
        if not len(envs):
            return self
        return self.take(np.flatnonzero(self.per_row(~np.isin(np.arange(self.n_env), list(envs)))))

    def thin(self, size: int, rng: np.random.Generator) -> "Sample":
        """About ``size`` shuffled rows, spread as evenly as can be over the environments."""
        quota = max(size // self.n_env, 50)
        rows = [
            start + rng.choice(n, min(n, quota), replace=False)
            for start, n in zip(self.starts[:-1], self.sizes, strict=True)
        ]
        return self.take(np.concatenate(rows))

    def residuals(self, coefficients: Floats) -> Floats:
        """y less the fit, for a coefficient per column and, optionally, a level per environment."""
        p = len(self.x)
        slopes, levels = coefficients[:p].copy(), coefficients[p:]
        if self.env_intercepts and len(levels):
            slopes[self.intercept] = 0.0
            return self.y - slopes @ self.x - np.repeat(levels, self.sizes) * self.x[self.intercept]
        return self.y - slopes @ self.x

    def quantiles(self, values: Floats, levels: list[float]) -> Floats:
        """Weighted quantiles of one value per row; negating the values mirrors them."""
        if self.uniform:
            some = every_kth(values, 100_000)
            at = np.clip(np.multiply(levels, len(some)) - 0.5, 0, len(some) - 1)
            ranks = np.array([np.floor(at), np.ceil(at)], np.int64)
            low, high = order_statistics(some, ranks)
            return low + (at % 1) * (high - low)
        distinct, inverse = np.unique(values, return_inverse=True)
        mass = np.bincount(inverse, self.mass)
        return np.interp(levels, np.cumsum(mass) - mass / 2, distinct)

    def spread(self, values: Floats) -> float:
        """A robust standard deviation, which ties at the centre do not collapse."""
        low, middle, high = self.quantiles(values, [0.25, 0.5, 0.75])
        distance = np.abs(values - middle)
        quartile, mean = (high - low) / 1.349, 1.2533 * self.mean(distance)
        if quartile > 0.05 * mean:
            return float(quartile)
        # Either most values tie or a few are vast; capping the distances tells which.
        cap = self.quantiles(distance, [0.95])[0]
        capped = self.mean(np.minimum(distance, cap))
        return float(max(quartile, capped) if capped > 1e-9 * mean or quartile > 0 else mean)
