"""The regressors of one quantile regression, as the exact solver reads them.

Both kinds have k columns, ``weights`` that sum to 1, and an intercept for each block of rows
starts[e]:starts[e + 1]. They ``take`` some rows, give each block's ``sums`` of v z, and
``subtract`` fitted values from residuals.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Data, feature_values
from iqreg.core.rows import first_moments, subtract_fit


@dataclass(frozen=True, eq=False)
class DenseRegressors:
    """A plain (k, rows) array, in which any constant is a column."""

    z: Floats
    weights: Floats
    starts: ClassVar[Ints] = np.zeros(1, np.int64)

    @property
    def k(self) -> int:
        return len(self.z)

    def take(self, rows: Ints) -> Floats:
        return self.z.take(rows, axis=1)

    def sums(self, v: Floats) -> Floats:
        return (self.z @ v)[:, None]

    def subtract(self, r: Floats, slopes: Floats, intercepts: Floats) -> Floats:
        return r - slopes @ self.z


@dataclass(frozen=True, eq=False)
class DesignRegressors:
    """Some columns of the stored design, which is not copied."""

    data: Data
    slopes: Ints  # these two are positions in a full coefficient vector
    intercepts: Ints
    weights: Floats
    starts: Ints

    @property
    def k(self) -> int:
        return len(self.slopes)

    def take(self, rows: Ints) -> Floats:
        return feature_values(self.data, self.slopes, rows)

    def sums(self, v: Floats) -> Floats:
        sums = first_moments(self.data, self.slopes, v).T
        return sums if self.data.env_intercepts else sums.sum(axis=1, keepdims=True)

    def expand(self, slopes: Floats, intercepts: Floats) -> Floats:
        """The full coefficient vector."""
        beta = np.zeros(self.data.n_columns + len(self.data.omega))
        beta[self.slopes], beta[self.intercepts] = slopes, intercepts
        return beta

    def subtract(self, r: Floats, slopes: Floats, intercepts: Floats) -> Floats:
        residuals = r.copy()
        subtract_fit(self.data, self.expand(slopes, intercepts), residuals)
        return residuals


Regressors = DenseRegressors | DesignRegressors
