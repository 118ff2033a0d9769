"""Models 1 to 3 of Fu and Jiang, each with two environments of n rows."""

import numpy as np
from scipy.special import ndtri

from iqreg._validation import choice, count
from iqreg.datasets.simulation import Seed, Simulation, simulation

_EFFECTS = {"x1": 3.0, "x2": 2.0, "x3": -0.5}
_BANDS = {"i": (0.8, 1.0), "ii": (0.9, 1.0), "iii": (0.65, 0.75)}


def make_model1(n: int = 500, *, case: str = "i", random_state: Seed = 0) -> Simulation:
    """Twelve predictors: three causes of y, and descendants that change by environment.

    Parameters
    ----------
    n : int
        Rows per environment.
    case : {"i", "ii"}
        "i" has standard normal noise. "ii" has t(1.5) noise in the first environment, so
        that only the median of y is invariant unless intercepts may differ.
    random_state : int or numpy.random.Generator

    Examples
    --------
    >>> sim = make_model1(100)
    >>> sim.data.shape, sim.causes, sim.spurious
    ((200, 14), ['x1', 'x2', 'x3'], ['x7', 'x8', 'x9'])
    """
    heavy = choice("case", case, ("i", "ii")) == "ii"
    rng, size = np.random.default_rng(random_state), (13, count("n", n))
    blocks = []
    for first in (True, False):
        noise = rng.standard_t(1.5, size) if heavy and first else rng.standard_normal(size)
        u = dict(enumerate(noise, 1))
        x1, x12 = u[1], u[12]
        x4 = u[4] if first else u[4] ** 2 - 1
        x2 = np.sin(x4) + u[2]
        x3 = np.cos(x4) + u[3]
        x5 = np.sin(x3 + u[5])
        x10 = 2.5 * x1 + 1.5 * x2 + u[10]
        y = 3 * x1 + 2 * x2 - 0.5 * x3 + u[13]
        x6 = 0.8 * y * u[6]
        x7 = (0.5 * x3 + y if first else 4 * x3 + np.tanh(y)) + u[7]
        x8 = 0.5 * x7 - y + x10 + u[8]
        x9 = np.tanh(x7) + 0.1 * np.cos(x8) + u[9]
        x11 = 0.4 * (x7 + x8) * u[11]
        blocks.append([x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, y])
    return simulation(blocks, _EFFECTS, ["x7", "x8", "x9"])


def make_model2(n: int = 500, *, random_state: Seed = 0) -> Simulation:
    """Three causes, and x4, which follows the square of y in the first environment.

    x4 is uncorrelated with the noise, so methods for the mean see no reason to avoid it.
    The arguments are those of `make_model1`.
    """
    rng = np.random.default_rng(random_state)
    blocks = []
    for first in (True, False):
        x1, u2, x3, u4, u5 = rng.standard_normal((5, count("n", n)))
        x2 = np.sin(x3) + u2
        y = 3 * x1 + 2 * x2 - 0.5 * x3 + u5
        blocks.append([x1, x2, x3, 5 * y**2 + u4 if first else u4, y])
    return simulation(blocks, _EFFECTS, ["x4"])


def make_model3(n: int = 500, *, case: str = "i", random_state: Seed = 0) -> Simulation:
    """Three causes, of which x3 acts only in one band of the noise's distribution.

    The two environments have the same law. ``params`` gives x3's effect inside the band,
    which is not its coefficient at any quantile.

    Parameters
    ----------
    n : int
        Rows per environment.
    case : {"i", "ii", "iii"}
        x3 acts above the 0.8 quantile, above 0.9, or between 0.65 and 0.75.
    random_state : int or numpy.random.Generator
    """
    low, high = ndtri(_BANDS[choice("case", case, _BANDS)])
    rng = np.random.default_rng(random_state)
    blocks = []
    for _ in range(2):
        x1, u2, x3, u4 = rng.standard_normal((4, count("n", n)))
        x2 = np.sin(x3) + u2
        y = 3 * x1 + 2 * x2 - 0.5 * x3 * ((low < u4) & (u4 <= high)) + u4
        blocks.append([x1, x2, x3, y])
    return simulation(blocks, _EFFECTS, [])
