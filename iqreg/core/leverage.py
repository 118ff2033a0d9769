"""Weighting down the rows of extreme leverage."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import leverages, second_moments
from iqreg.core.scaling import Scaled

_LEVERAGE = 2.0  # rows beyond this many times the average leverage are weighted down
_HEAVY = 0.1  # ... if that takes away more than this share of the leverage


def huber_weights(
    scaled: Scaled, columns: Ints, leverage: Floats, pooled: bool = False
) -> Floats | None:
    """Weights under 1 for rows of extreme leverage, or None if no environment needs any.

    A few such rows would dominate the second moments and hide all the others. The weights
    depend on the columns alone, so the moments stay valid, and they are those of Huber's
    scatter estimate, so no recoding of the columns changes them.
    """
    sample, data, limit = scaled.sample, scaled.data, _LEVERAGE * (len(columns) + 2)
    if leverage.max() <= limit:
        return None
    heavy = sample.env_sums(data.w * np.maximum(leverage / limit - 1, 0)) * _LEVERAGE >= _HEAVY
    if not heavy.any():
        return None
    for _ in range(7):
        scatter = second_moments(data, columns, data.w / np.maximum(leverage / limit, 1))
        scatter = np.tensordot(data.omega, scatter, 1)[None] if pooled else scatter
        leverage = leverages(data, columns, inverse_roots(scatter))
    return np.where(np.repeat(heavy, sample.sizes), np.maximum(leverage / limit, 1) ** -0.5, 1.0)
