"""The independent sampling units: rows, clusters, environments, or the last two crossed.

Every error, test, interval and resample asks this object, and none reads the cluster codes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from iqreg._typing import Floats, Ints


def sum_by(codes: Ints, values: Floats, n: int) -> Floats:
    """Add up the rows of ``values`` that share a code."""
    rows = np.arange(len(codes))
    return np.asarray(csr_array((np.ones(len(rows)), (codes, rows)), (n, len(rows))) @ values)


class Cells(NamedTuple):
    """The groups of rows that share both a cluster and an environment."""

    of_row: Ints
    env: Ints
    cluster: Ints  # numbered from 0 without gaps


class Draw(NamedTuple):
    """A resample. Each copy of a cluster or of an environment counts as another."""

    rows: Ints  # sorted by their new environment
    starts: Ints
    groups: Ints | None
    stratified: bool  # whether each environment was refilled from itself alone


@dataclass(frozen=True, eq=False)
class Units:
    """The rows of a sample, sorted by environment, and how they depend on each other."""

    starts: Ints
    weights: Floats  # sum to 1 in each environment
    groups: Ints | None
    between: bool = False  # the environments are a random draw too

    @cached_property
    def with_environments(self) -> "Units":
        return replace(self, between=True)

    @property
    def n_env(self) -> int:
        return len(self.starts) - 1

    def _env_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    @cached_property
    def cells(self) -> Cells | None:
        """None if the rows are independent."""
        if self.groups is None:
            return None
        labels, cluster = np.unique(self.groups, return_inverse=True)
        env = np.repeat(np.arange(self.n_env), np.diff(self.starts))
        codes, of_row = np.unique(env * len(labels) + cluster, return_inverse=True)
        return Cells(of_row, codes // len(labels), codes % len(labels))

    @cached_property
    def n_clusters(self) -> int:
        """Without any, each row is its own."""
        return len(self.weights) if self.cells is None else int(self.cells.cluster.max()) + 1

    @cached_property
    def per_env(self) -> Ints:
        """The clusters in each environment."""
        return np.diff(self.starts) if self.cells is None else np.bincount(self.cells.env)

    @property
    def whole_environments(self) -> bool:
        """Whether each environment lies wholly in one cluster."""
        return self.cells is not None and len(self.cells.env) == self.n_env

    @property
    def crossed(self) -> bool:
        """Whether clusters cut across environments, as the people of a panel do."""
        cells = self.cells
        return cells is not None and len(cells.env) not in (self.n_env, self.n_clusters)

    @cached_property
    def outer(self) -> Ints:
        """The unit that each environment is drawn with: itself, or the cluster that holds it."""
        whole = self.cells is not None and self.whole_environments
        return self.cells.cluster if self.cells and whole else np.arange(self.n_env)

    @property
    def count(self) -> int:
        """How many units there are; of crossed ones, the fewer kind."""
        return min(int(self.outer.max()) + 1, self.n_clusters) if self.between else self.n_clusters

    @cached_property
    def sizes(self) -> Floats:
        """Kish's effective number of clusters in each environment."""
        return 1 / self.variances(self.weights)

    def variances(self, values: Floats) -> Floats:
        """The variance of each environment's sum of ``values``, if their mean is known to be 0."""
        if (cells := self.cells) is None:
            return self._env_sums(values**2)
        return np.bincount(cells.env, np.bincount(cells.of_row, values) ** 2).astype(float)

    def design_effect(self, values: Floats) -> float:
        """How many rows are worth one independent row, for an environment's mean of ``values``.

        It is k if each cluster holds k copies of a row, and never under 1.
        """
        if self.cells is None or self.whole_environments:
            return 1.0
        sizes = np.diff(self.starts)
        parts = self.weights * (values - np.repeat(self._env_sums(self.weights * values), sizes))
        counted = sizes**2 * (self.per_env > 1)
        alone = counted @ self._env_sums(parts**2)
        return max(float(counted @ self.variances(parts) / alone), 1.0) if alone else 1.0

    def by_cell(self, values: Floats) -> Floats:
        """The (cells, ...) sums of values by row."""
        cells = self.cells
        return values if cells is None else sum_by(cells.of_row, values, len(cells.env))

    def by_cluster(self, influence: Floats) -> Floats:
        """Sum (cells, ...) values by cluster, times the small-sample factor sqrt(G / (G - 1))."""
        if self.cells is None:
            return influence
        n = self.n_clusters
        return sum_by(self.cells.cluster, influence, n) * np.sqrt(n / max(n - 1, 1))

    def cross_covariance(self, influence: Floats | None) -> Floats | float:
        """The covariance of the (cells, estimates) ``influence`` between different environments.

        It is the two-way clustering term of Cameron, Gelbach and Miller (2011), which the spread of
        the environments does not show. Negative eigenvalues are set to 0.
        """
        if influence is None or not self.crossed:
            return 0.0
        whole, n = self.by_cluster(influence), self.n_clusters
        total = whole.T @ whole
        cross = total - influence.T @ influence * n / (n - 1)
        unit = np.sqrt(total.diagonal()) + 1e-150
        sizes, axes = np.linalg.eigh(total / np.outer(unit, unit))
        seen = sizes > 1e-12 * sizes[-1]
        white = axes[:, seen] / np.sqrt(sizes[seen]) / unit[:, None]  # so that no coding matters
        values, vectors = np.linalg.eigh(white.T @ cross @ white)
        root = total @ white @ vectors * np.sqrt(np.maximum(values, 0))
        return np.asarray(root @ root.T * self.n_env / (self.n_env - 1))

    def quadratic_form(self, scores: Floats, basis: Floats) -> tuple[float, float]:
        """The mean and variance of |sum_c u_c|^2, if the clusters' signs are arbitrary.

        u_c is cluster c's (cells, k) ``scores`` in all environments, less their part in ``basis``.
        No covariance of all moments is inverted, so there may be many more of them than clusters.
        """
        cells, k = self.cells, scores.shape[1]
        assert cells is not None, "independent rows have moments in closed form"
        position = (cells.env[:, None] * k + np.arange(k)).ravel()
        s = csr_array((scores.ravel(), (np.repeat(cells.cluster, k), position)))
        fitted = s @ basis
        own = np.bincount(cells.cluster, np.sum(scores**2, axis=1)) - np.sum(fitted**2, axis=1)
        by_env = np.sum(np.bincount(cells.env) ** 2.0)
        by_cluster = np.sum(np.bincount(cells.cluster) ** 2.0)
        gram = s @ s.T if by_env < k * by_cluster else s.T @ s
        square = gram.data @ gram.data - 2 * np.sum((s.T @ fitted) ** 2)
        square += np.sum((fitted.T @ fitted) ** 2)
        correction = len(own) / (len(own) - 1)
        return float(own.sum() * correction), float(2 * (square - own @ own) * correction**3)

    def folds(self, keys: Floats, n_folds: int) -> Ints:
        """Each row's fold. Whole clusters are assigned in the order of their ``keys``' sums."""
        if (cells := self.cells) is None:
            parts = np.split(keys, self.starts[1:-1])
            return np.concatenate([assign_folds(part, n_folds) for part in parts])
        cluster = cells.cluster[cells.of_row]
        return assign_folds(np.bincount(cluster, keys).astype(float), n_folds)[cluster]

    def draw(self, rng: np.random.Generator) -> Draw:
        """Resample the units. Crossed ones are drawn one kind after the other (Owen, 2007)."""
        if self.between and not self.whole_environments:
            return self._draw_environments(rng)
        if self.cells is not None:
            return self._draw_clusters(self.cells, rng)
        ends = zip(self.starts[:-1], self.starts[1:], strict=True)
        rows = np.concatenate([rng.integers(lo, hi, hi - lo) for lo, hi in ends])
        return Draw(rows, self.starts, None, True)

    def _draw_environments(self, rng: np.random.Generator) -> Draw:
        first = Draw(np.arange(len(self.weights)), self.starts, self.groups, True)
        if self.cells is not None and self.crossed:
            first = self._draw_clusters(self.cells, rng)
        n = len(first.starts) - 1
        parts = [np.arange(*first.starts[e : e + 2]) for e in rng.integers(0, n, n)]
        taken, sizes = np.concatenate(parts), [len(part) for part in parts]
        groups = None if first.groups is None else first.groups[taken]
        if groups is not None and not self.crossed:
            groups = groups * n + np.repeat(np.arange(n), sizes)
        return Draw(first.rows[taken], np.cumsum([0, *sizes]), groups, not self.crossed)

    def _draw_clusters(self, cells: Cells, rng: np.random.Generator) -> Draw:
        """If each cluster lies in one environment, they are drawn within it.

        Otherwise they are drawn from all, and an environment may drop out. One that lies wholly
        in a cluster is drawn with it.
        """
        cluster, env = cells.cluster[cells.of_row], cells.env[cells.of_row]
        members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
        lone, nested = self.per_env == 1, len(cells.env) == self.n_clusters
        strata = np.zeros(self.n_clusters, np.int64)
        if nested:  # environments of one cluster are drawn among each other
            strata[cells.cluster] = np.where(lone[cells.env], -1, cells.env)
        pools = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        drawn = [members[c] for pool in pools for c in rng.choice(pool, len(pool))]
        rows = np.concatenate(drawn)
        copies = np.repeat(np.arange(len(drawn)), [len(part) for part in drawn])
        key = env[rows] * len(drawn) + copies * lone[env[rows]]
        order, sizes = np.argsort(key, kind="stable"), np.unique(key, return_counts=True)[1]
        return Draw(rows[order], np.cumsum([0, *sizes]), copies[order], nested)


def assign_folds(keys: Floats, n_folds: int) -> Ints:
    """Systematic folds in the order of the ``keys``, so that no row order or seed matters."""
    folds = np.empty(len(keys), np.int64)
    folds[np.argsort(keys, kind="stable")] = np.arange(len(folds)) % n_folds
    return folds
