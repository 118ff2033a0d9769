"""The arrays and the objective's parameters that the loops over rows read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints

DEPENDENT = 1e-10  # a pivot under this share of its diagonal marks a dependent column
TO_BOUNDARY = 0.9995  # of the longest step that an interior point could take
_CHUNK = 8192


class Data(NamedTuple):
    """The arrays that compiled code reads, with rows sorted by environment.

    Feature f is (x[source[f]] - centre[f]) * factor[f], clipped to low and high, and is
    formed on the fly so that the design is never copied. The first ``n_columns``
    features are the regressors; later ones serve only as instruments.
    """

    x: Floats  # (stored columns, rows)
    y: Floats
    w: Floats  # row weights, summing to 1 in each environment
    starts: Ints  # environment e owns rows starts[e]:starts[e + 1]
    omega: Floats  # environment weights
    source: Ints
    centre: Floats
    factor: Floats
    low: Floats  # (environments, features)
    high: Floats
    gram: Floats  # (environments, features, features), the weighted second moments
    n_columns: int
    env_intercepts: bool  # the first column of a support has one coefficient per environment


class Spec(NamedTuple):
    """The objective loss_weight * R + gamma * penalty."""

    tau: float
    h: float
    kernel: int
    loss_weight: float
    gamma: float
    whiten: bool


def feature_values(data: Data, features: Ints, rows: Ints | slice) -> Floats:
    """The (features, rows) values, before any clipping."""
    source = data.source[features]
    z = data.x[source, rows] if isinstance(rows, slice) else data.x[source[:, None], rows]
    z -= data.centre[features, None]
    z *= data.factor[features, None]
    return z


def block(data: Data, features: Ints, e: int, rows: slice) -> Floats:
    """The (features, rows) values of some rows of environment e."""
    z = feature_values(data, features, rows)
    if len(features) and features.max() >= data.n_columns:
        np.clip(z, data.low[e, features, None], data.high[e, features, None], out=z)
    return z


def pieces(lo: int, hi: int) -> Iterator[slice]:
    return (slice(start, min(start + _CHUNK, hi)) for start in range(lo, hi, _CHUNK))
