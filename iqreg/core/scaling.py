"""A sample as the solver sees it: centred, scaled, and with its instruments."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iqreg._columns import r_factor
from iqreg._lazy import memoised
from iqreg._typing import Floats, Ints
from iqreg.core.data import Data, block, feature_values, pieces
from iqreg.core.heavy_tails import HeavyTails
from iqreg.core.quantiles import median, order_statistics, thinned
from iqreg.core.regressors import DesignRegressors
from iqreg.core.response import Response
from iqreg.core.rows import second_moments, subtract_fit
from iqreg.core.sample import Sample

FENCE = 1.5  # instruments are clipped this many interquartile ranges beyond the quartiles
_HEAVY = 0.8  # ... in columns where that leaves under this share of the variance


@dataclass(frozen=True, eq=False)
class Scaled:
    """The solver's arrays, and the way back to the data's units."""

    sample: Sample
    data: Data
    response: Response  # its values are data.y
    instruments: tuple[tuple[int, ...], ...]  # the features that each column brings
    y_centre: float
    y_scale: float

    def zeros(self) -> Floats:
        return np.zeros(self.data.n_columns + self.sample.n_env)

    def instruments_of(self, columns: Ints) -> Ints:
        return np.array([f for j in columns.tolist() for f in self.instruments[j]], np.int64)

    def positions(self, columns: Ints) -> Ints:
        """Where the unknowns of a support sit in a full coefficient vector."""
        if not self.sample.env_intercepts:
            return columns
        return np.concatenate([self.data.n_columns + np.arange(self.sample.n_env), columns[1:]])

    def blocks(self, features: Ints) -> Iterator[tuple[int, slice, Floats]]:
        """Yield (environment, rows, feature values) in pieces of bounded size."""
        for e in range(self.sample.n_env):
            for rows in pieces(*self.data.starts[e : e + 2]):
                yield e, rows, block(self.data, features, e, rows)

    def residuals(self, beta: Floats) -> Floats:
        r = self.data.y.copy()
        subtract_fit(self.data, beta, r)
        return r

    def fitted(self, beta: Floats) -> Floats:
        values = np.zeros(len(self.data.y))
        subtract_fit(self.data, -beta, values)
        return values

    def values(self, columns: Ints, rows: Ints | slice) -> Floats:
        """The (columns, rows) regressors."""
        return feature_values(self.data, columns, rows)

    def gram(self, columns: Ints) -> Floats:
        """Each environment's weighted second moments of the columns."""
        return self.data.gram[:, columns[:, None], columns]

    def regressors(self, columns: Ints) -> DesignRegressors:
        starts = self.intercept_starts
        slopes, intercepts = np.split(self.positions(columns), [len(starts) - 1])[::-1]
        return DesignRegressors(self.data, slopes, intercepts, self.sample.mass, starts)

    @cached_property
    def intercept_starts(self) -> Ints:
        """The blocks of rows that share an intercept, in the form of ``sample.starts``."""
        if self.sample.env_intercepts:
            return self.data.starts
        return np.array([0, len(self.data.y)] if self.sample.intercept >= 0 else [0], np.int64)

    @memoised
    def heavy_tails(self) -> HeavyTails:
        return HeavyTails(self.sample)

    @memoised
    def r_factor(self) -> tuple[Floats, Floats]:
        """Of all columns, centred as the intercepts require."""
        j = self.sample.intercept
        return r_factor(self.sample.x, self.intercept_starts if j >= 0 else None, j)

    def thin(self, size: int, rng: np.random.Generator) -> "Scaled":
        """A shuffled subsample in the same units, so that coefficients carry over."""
        return _with_gram(self._on(self.sample.thin(size, rng), np.arange(self.sample.n_env)))

    def without(self, envs: Collection[int]) -> "Scaled":
        """The other environments, in the same units."""
        others = np.delete(np.arange(self.sample.n_env), list(envs))
        return self._on(self.sample.without(envs), others)

    def only(self, e: int) -> "Scaled":
        """One environment with a plain intercept, in the same units and kind of response."""
        rows = self.sample.rows(e)
        part = self.sample.take(np.arange(rows.start, rows.stop))
        return self._on(
            replace(part, response=self.sample.response[rows], env_intercepts=False), [e]
        )

    def _on(self, part: Sample, envs: Ints | list[int]) -> "Scaled":
        old, response = self.data, part.response.standardised(self.y_centre, self.y_scale)
        data = old._replace(
            x=_stored(part) if len(old.x) > len(part.x) else part.x,
            y=response.values,
            w=part.weights,
            starts=part.starts,
            omega=part.env_weights,
            low=old.low[envs],
            high=old.high[envs],
            gram=old.gram[envs],
            env_intercepts=part.env_intercepts,
        )
        return replace(self, sample=part, data=data, response=response)

    def changes_in_units(self, changes: Floats) -> Floats:
        """Changes of the coefficient vector, one per column of ``changes``, in the data's units."""
        p, sample, data = self.data.n_columns, self.sample, self.data
        out = changes * self.y_scale
        out[:p] *= data.factor[:p, None]
        if sample.intercept >= 0:
            unit, shift = data.factor[sample.intercept], data.centre[:p] @ out[:p]
            if sample.env_intercepts:  # the intercept is the weighted mean of the environments'
                out[p:] = (out[p:] - shift) * unit
                out[sample.intercept] = sample.env_weights @ out[p:]
            else:
                out[sample.intercept] -= shift * unit
        return out

    def coefficients(self, beta: Floats) -> Floats:
        """A coefficient vector in the data's units."""
        out, sample = self.changes_in_units(beta[:, None])[:, 0], self.sample
        if sample.intercept >= 0:
            offset = self.y_centre * self.data.factor[sample.intercept]
            out[sample.intercept] += offset
            out[self.data.n_columns :] += offset * sample.env_intercepts
        return out


def _stored(sample: Sample) -> Floats:
    return sample.x if sample.extra is None else np.concatenate([sample.x, sample.extra])


def _with_gram(scaled: Scaled) -> Scaled:
    gram = second_moments(scaled.data, np.arange(len(scaled.data.source)), scaled.data.w)
    return replace(scaled, data=scaled.data._replace(gram=gram))


def _location_and_scale(values: Floats, centred: bool) -> tuple[Floats, Floats]:
    """Rough estimates per row of ``values``. They affect conditioning, not the answer."""
    some = thinned(values, 2000)
    centre = median(some) if centred else np.zeros(len(values))
    distance = np.abs(some - centre[:, None])
    scale = 1.4826 * median(distance)
    scale = np.where(scale > 0, scale, 2 * distance.mean(axis=1))
    for j in np.flatnonzero(scale == 0):
        scale[j] = np.abs(values[j] - centre[j]).max() or 1.0
    return centre, scale


def _fences(sample: Sample, columns: Sequence[int]) -> dict[int, Floats]:
    """Clipping limits (2, environments) for those of the columns that have heavy tails."""
    limits = np.empty((len(columns), 2, sample.n_env))
    heavy, which = np.zeros(len(columns), bool), np.array(columns, np.int64)
    for e in range(sample.n_env):
        values = thinned(sample.x[:, sample.rows(e)], 10_000)[which]
        n = values.shape[1]
        lower, upper = order_statistics(values, [n // 4, n - 1 - n // 4]).T
        reach = np.where(upper > lower, FENCE * (upper - lower), np.inf)
        limits[:, 0, e], limits[:, 1, e] = lower - reach, upper + reach
        if not heavy.all():
            clipped = np.clip(values, limits[:, :1, e], limits[:, 1:, e])
            heavy |= clipped.var(axis=1) < _HEAVY * values.var(axis=1)
    return dict(zip(which[heavy].tolist(), limits[heavy], strict=True))


def _finish(
    sample: Sample,
    x: Floats,
    centre: Floats,
    scale: Floats,
    y_units: tuple[float, float],
    instruments: list[tuple[int, ...]],
    fences: dict[int, Floats],
) -> Scaled:
    source = np.array([*range(len(x)), *fences], np.int64)
    low = np.full((sample.n_env, len(source)), -np.inf)
    high = -low
    for f, (j, limits) in enumerate(fences.items(), len(x)):
        low[:, f], high[:, f] = (limits - centre[j]) / scale[j]
        instruments[j] = (f,)
    response = sample.response.standardised(*y_units)
    # A read-only array is another type to Numba, and would compile everything again.
    data = Data(
        np.require(x, np.float64, ["C", "W", "E"]),
        np.asarray(response.values),
        np.require(sample.weights, np.float64, ["C", "W", "E"]),
        np.array(sample.starts, np.int64),
        np.array(sample.env_weights),
        source,
        centre[source],
        1 / scale[source],
        low,
        high,
        np.empty((0, 0, 0)),
        len(sample.x),
        bool(sample.env_intercepts),
    )
    return _with_gram(Scaled(sample, data, response, tuple(instruments), *y_units))


def standardised(sample: Sample, boundable: Sequence[int] = ()) -> Scaled:
    """Centre and scale; heavy-tailed ``boundable`` columns get winsorised instruments.

    A few extreme rows would otherwise dominate an environment's second moments, and the
    whitened moments would say almost nothing about the other rows. Any function of a
    column is a valid instrument, so clipping costs no consistency.
    """
    centred = sample.intercept >= 0
    centre, scale = _location_and_scale(sample.x, centred)
    if centred:
        centre[sample.intercept], scale[sample.intercept] = 0.0, sample.x[sample.intercept, 0]
    y_centre, y_scale = _location_and_scale(sample.y[None], centred)
    fences = _fences(sample, boundable)
    instruments: list[tuple[int, ...]] = [(j,) for j in range(len(sample.x))]
    y_units = float(y_centre[0]), float(y_scale[0])
    return _finish(sample, sample.x, centre, scale, y_units, instruments, fences)


def unscaled(sample: Sample) -> Scaled:
    """Keep the data's units; each column brings itself and its extra instruments."""
    p, x = len(sample.x), _stored(sample)
    instruments = [(j,) if j == sample.intercept else tuple(range(j, len(x), p)) for j in range(p)]
    return _finish(sample, x, np.zeros(len(x)), np.ones(len(x)), (0.0, 1.0), instruments, {})
