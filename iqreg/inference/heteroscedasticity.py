"""How the scale of the residuals differs between environments."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import first_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled

_CLIP = 3.0  # robust standard deviations
_OUTLIERS = 0.05


def winsorised(sample: Sample, residuals: Floats, tau: float) -> Floats:
    """Clipped at three robust standard deviations, but at most 5% on either side of the fit."""
    levels = [_OUTLIERS * tau, 0.25, 0.5, 0.75, 1 - _OUTLIERS * (1 - tau)]
    least, low, middle, high, most = sample.quantiles(residuals, levels)
    spread = (high - low) / 1.349 or sample.robust_sd(residuals)
    return np.clip(
        residuals,
        min(middle - _CLIP * spread, -spread, least),
        max(middle + _CLIP * spread, spread, most),
    )


def scale_variation(scaled: Scaled, columns: Ints, residuals: Floats) -> float:
    """The squared coefficient of variation of the environments' mean absolute residuals.

    It counts only what the columns do not account for, and what exceeds sampling noise by two
    standard deviations, so it is 0 if the noise has one distribution everywhere.
    """
    sample, data, omega = scaled.sample, scaled.data, scaled.data.omega
    size = np.abs(residuals - sample.per_row(sample.env_sums(data.w * residuals)))
    means = sample.env_sums(data.w * size)
    if (mean_scale := omega @ means) < 1e-12:
        return 0.0
    size -= sample.per_row(means)
    size *= data.w
    if sample.units.cells is None:
        variances = (
            np.mean(sample.env_sums(size**2) * sample.effective_sizes) / sample.effective_sizes
        )
    else:
        counts = sample.units.per_env
        variances = sample.units.variances(size) * counts
        variances = np.where(counts > 1, variances / np.maximum(counts - 1, 1), np.var(means))
    slopes = columns[1:] if sample.intercept >= 0 else columns
    centres = first_moments(data, slopes, data.w)
    gram = np.tensordot(omega, data.gram[:, slopes[:, None], slopes], 1)
    root = inverse_roots((gram - (centres.T * omega) @ centres + 1e-9 * gram)[None])[0]
    effects = means - centres @ root.T @ (root @ (omega @ first_moments(data, slopes, size)))
    # The columns may explain spread away. Where their means lie far apart, the noise in these
    # slopes would also add some.
    between = min(omega @ (own - omega @ own) ** 2 for own in (effects, means))
    noise = omega * (1 - omega) * variances * sample.imputation_inflation
    noise_sd = np.sqrt(2 * np.sum(noise**2) * len(omega) / max(len(omega) - 1, 1))
    return float(max(between - noise.sum() - 2 * noise_sd, 0) / mean_scale**2)
