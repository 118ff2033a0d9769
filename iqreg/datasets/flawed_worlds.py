"""Simulated worlds with the flaws of real tables."""

from typing import NamedTuple

import numpy as np

from iqreg._validation import choice, count
from iqreg.datasets.simulation import Seed, Simulation, names, signed, simulation


class _World(NamedTuple):
    n_env: int = 6
    n: int = 3000
    p: int = 12
    level_sd: float = 0.0
    slope_sd: float = 0.0
    curvature: float = 0.0
    spread: float = 0.0
    odd: bool = False


_DRIFT = _World(level_sd=0.15, slope_sd=0.05)
WORLDS = {
    "exact": _World(),
    "drift": _DRIFT,
    "curved": _World(curvature=0.1),
    "levels": _World(level_sd=1.0),
    "one odd site": _World(odd=True),
    "two sites, drift": _DRIFT._replace(n_env=2, n=10_000),
    "many drifting sites": _DRIFT._replace(n_env=60, n=100),
    "everything": _DRIFT._replace(level_sd=1.0, curvature=0.1, spread=0.3),
    "p over n": _World(n_env=4, n=100, p=500),
}


def make_world(
    name: str = "drift",
    *,
    n: int | None = None,
    n_env: int | None = None,
    p: int | None = None,
    random_state: Seed = 0,
) -> Simulation:
    """A random linear model whose equation for y has a flaw.

    Half of the predictors come before y, and each has up to two earlier ones as parents.
    Three are causes, with coefficients of size 0.5 to 1.2 against noise of standard
    deviation 1. Three later ones are effects of y, with a coefficient of size 0.6 to 1.2 times
    a factor per site from 0.2 to 1.5 (1.4 and 0.4 with two sites). Each predictor's own noise
    has a mean and a scale per site. Columns are shuffled.

    Parameters
    ----------
    name : str
        "exact" has no flaw. In "drift", y's level moves between sites with standard deviation
        0.15, and each cause's slope by 5%. "two sites, drift" and "many drifting sites" have 2
        sites of 10,000 rows and 60 of 100. "curved" adds 0.1 times the square of a cause. In
        "levels", y's level moves with standard deviation 1. In "one odd site", y is set from
        outside in the last site. "everything" has drift, curvature and levels, and noise whose
        spread follows a cause. "p over n" has no flaw, but 500 columns and 4 sites of 100 rows.
    n, n_env, p : int, optional
        Rows per site, sites and predictors: 3,000, 6 and 12 unless the world says otherwise.
    random_state : int or numpy.random.Generator

    Examples
    --------
    >>> sim = make_world("drift", n=100)
    >>> sim.data.shape, len(sim.causes), len(sim.spurious)
    ((600, 14), 3, 3)
    """
    world, rng = WORLDS[choice("name", name, WORLDS)], np.random.default_rng(random_state)
    n, p = count("n", world.n if n is None else n), count("p", world.p if p is None else p, 6)
    n_env, half = count("n_env", world.n_env if n_env is None else n_env, 2), p // 2

    causes, effects = rng.choice(half, 3, replace=False), signed(rng, 0.5, 1.2, 3)
    children = half + rng.choice(p - half, 3, replace=False)
    factors = np.array([[1.4], [0.4]]) if n_env == 2 else rng.uniform(0.2, 1.5, (n_env, 3))
    feedback = dict(zip(children, (factors * signed(rng, 0.6, 1.2, 3)).T, strict=True))
    parents = [rng.choice(max(j, 1), min(j, int(rng.integers(3))), replace=False) for j in range(p)]
    links, label = [signed(rng, 0.3, 0.8, len(own)) for own in parents], rng.permutation(p)
    means, scales = rng.normal(0, 0.5, (n_env, p, 1)), rng.uniform(0.7, 1.4, (n_env, p, 1))
    levels = world.level_sd * rng.standard_normal(n_env)
    slopes = effects * (1 + world.slope_sd * rng.standard_normal((n_env, 3)))
    blocks = []
    for e in range(n_env):
        x, y = means[e] + scales[e] * rng.standard_normal((p, n)), rng.standard_normal(n)
        for j in range(p):
            if j == half and world.odd and e == n_env - 1:
                y *= 2
            elif j == half:
                y *= np.exp(world.spread * np.clip(x[causes[1]], -3, 3))
                y += levels[e] + slopes[e] @ x[causes] + world.curvature * x[causes[0]] ** 2
            x[j] += links[j] @ x[parents[j]] + (feedback[j][e] * y if j in feedback else 0)
        blocks.append([*x[np.argsort(label)], y])
    column = np.array(names(p))[label]
    return simulation(
        blocks, dict(zip(column[causes], effects, strict=True)), list(column[children])
    )
