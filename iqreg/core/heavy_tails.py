"""Heavy-tailed variables, and their logarithms in a form that no change of units affects."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import order_statistics, thinned
from iqreg.core.sample import Sample

_ENOUGH = 10_000  # rows to judge the tails on
_HEAVY = 1.5  # the standard deviation over its estimate from the quartiles
_ONE_SIDED = 0.25  # the shorter tail over the longer


class LogTransform(NamedTuple):
    origin: float  # the end of the shorter tail, or the middle if both are long
    floors: Floats  # a small and a large distance from it

    def logs(self, values: Floats) -> Floats:
        """Two features, which together follow log(a + b |x - origin|) for any a and b."""
        return np.asarray(np.log(np.abs(values - self.origin) + self.floors[:, None]))


def _quantiles(values: Floats, *shares: float) -> Floats:
    places = np.multiply(shares, len(values) - 1)
    ranks = np.array([np.floor(places + 1e-9), np.ceil(places - 1e-9)], np.int64)
    return np.asarray(order_statistics(values, ranks).mean(axis=0))


def log_transform(values: Floats) -> LogTransform | None:
    """None unless the values have a long tail."""
    low, high = _quantiles(some := thinned(values, _ENOUGH), 0.25, 0.75)
    if some.std() <= _HEAVY * (high - low) / 1.349 or len(np.unique(some)) < 5:
        return None
    least, middle, most = _quantiles(some, 0.005, 0.5, 0.995).tolist()
    below, above = middle - least, most - middle
    origin = least if below < _ONE_SIDED * above else most if above < _ONE_SIDED * below else middle
    distances = np.abs(some - origin)
    return LogTransform(
        origin, _quantiles(distances[distances > 1e-12 * distances.max()], 0.02, 0.75)
    )


class LogFeatures(NamedTuple):
    transform: LogTransform
    values: Floats
    root: Floats  # takes the logarithms to `orthonormal`
    orthonormal: Floats


class HeavyTails:
    """The logarithms of the heavy-tailed columns, on a subsample of the ``rows``."""

    def __init__(self, sample: Sample) -> None:
        self._x, self.rows = sample.x, thinned(np.arange(len(sample.y)), _ENOUGH)
        self._env = np.searchsorted(sample.starts, self.rows, "right") - 1
        self._w, self._columns = sample.mass[self.rows], dict[int, LogFeatures | None]()

    def within(self, values: Floats) -> Floats:
        """Centred within environments, and times the root of the rows' weights."""
        means = np.bincount(self._env, self._w * values) / (
            np.bincount(self._env, self._w) + 1e-300
        )
        return np.asarray((values - means[self._env]) * np.sqrt(self._w))

    def log_features(self, values: Floats) -> LogFeatures | None:
        if (transform := log_transform(values)) is None:
            return None
        features = np.array([self.within(row) for row in transform.logs(values[self.rows])])
        root = inverse_roots((features @ features.T)[None])[0]
        return LogFeatures(transform, values, root, root @ features)

    def column(self, j: int) -> LogFeatures | None:
        if j not in self._columns:
            self._columns[j] = self.log_features(self._x[j])
        return self._columns[j]
