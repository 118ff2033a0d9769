"""The published recipe for KS-IQR, in plain NumPy and SciPy, as the peer to time against.

Every subset is solved by L-BFGS-B from zero with numerical gradients. Nothing here uses
iqreg, so it also serves as an independent check of the objective.
"""

import time

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

Blocks = list[tuple[np.ndarray, np.ndarray]]  # per environment: X with its intercept, and y


def blocks_of(data, response: str, env: str) -> Blocks:
    """Every other column of the table is a predictor."""
    return [
        (
            np.insert(part.drop(columns=[response, env]).to_numpy(), 0, 1, axis=1),
            part[response].to_numpy(),
        )
        for _, part in data.groupby(env)
    ]


def objective(b: np.ndarray, blocks: Blocks, tau: float, gamma: float, h: float) -> float:
    """Equation 3.3 with the Gaussian kernel and equal environment weights."""
    total = 0.0
    for x, y in blocks:
        r = y - x @ b
        below = ndtr(-r / h)
        density = np.exp(-0.5 * (r / h) ** 2) / np.sqrt(2 * np.pi)
        gradient = x.T @ (below - tau) / len(y)
        total += np.mean(h * density + r * (tau - below)) + gamma * gradient @ gradient
    return total / len(blocks)


def seconds_per_fit(
    blocks: Blocks, tau: float, gamma: float, h: float, subsets: int, rng: np.random.Generator
) -> float:
    """Time uniformly drawn subsets, and scale up to all of them."""
    p = blocks[0][0].shape[1] - 1
    start = time.perf_counter()
    for _ in range(subsets):
        columns = np.flatnonzero(np.append(True, rng.random(p) < 0.5))
        chosen = [(x[:, columns], y) for x, y in blocks]
        minimize(
            objective,
            np.zeros(len(columns)),
            args=(chosen, tau, gamma, h),
            method="L-BFGS-B",
            options={"ftol": 1e-12, "gtol": 1e-10},
        )
    return (time.perf_counter() - start) / subsets * 2**p
