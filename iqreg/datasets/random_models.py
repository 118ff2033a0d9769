"""Structural causal models drawn at random."""

import numpy as np

from iqreg._typing import Floats
from iqreg._validation import count, positive
from iqreg.datasets.simulation import Network, Seed, Simulation, names, signed, simulation, stack

_LINKS = (np.positive, np.sin, np.tanh, np.cos)


def _noise(rng: np.random.Generator, df: float | None, size: tuple[int, ...]) -> Floats:
    return rng.standard_normal(size) if df is None else rng.standard_t(positive("df", df), size)


def make_random_scm(
    n: int = 500, *, p: int = 12, n_env: int = 2, df: float | None = None, random_state: Seed = 0
) -> Simulation:
    """A random model in which only the equation for y is the same in every environment.

    Half of the predictors come before y. Each predictor has up to three earlier ones as
    parents, through a linear, sin, tanh or cos link whose coefficient is drawn anew in
    each environment. y is linear in p / 4 of the first half (between 2 and 5), with
    coefficients of size 0.5 to 1.5. As many of the second half are children of y; their
    coefficients on y span a range of 1 to 2 across the environments. Columns are shuffled.

    Parameters
    ----------
    n : int
        Rows per environment.
    p : int
        Predictors, at least 4.
    n_env : int
        Environments, at least 2.
    df : float, optional
        Degrees of freedom of Student's t noise; by default the noise is normal.
    random_state : int or numpy.random.Generator

    Examples
    --------
    >>> sim = make_random_scm(200, p=20, n_env=3, random_state=1)
    >>> sim.data.shape, len(sim.causes), len(sim.spurious)
    ((600, 22), 5, 5)
    """
    n, p, n_env = count("n", n), count("p", p, 4), count("n_env", n_env, 2)
    rng = np.random.default_rng(random_state)
    half, k = p // 2, int(np.clip(p // 4, 2, 5))
    causes, effects = rng.choice(half, k, replace=False), signed(rng, 0.5, 1.5, k)
    children = half + rng.choice(p - half, k, replace=False)
    label = rng.permutation(p)
    links = []
    for j in range(p):
        parents = rng.choice(j, min(j, int(rng.integers(4))), replace=False) if j else np.arange(0)
        links.append([(i, _LINKS[rng.integers(4)], rng.uniform(-1, 1, n_env)) for i in parents])
    spacing = np.linspace(-0.5, 0.5, n_env)
    feedback = {
        j: signed(rng, 0.5, 1, 1) + rng.uniform(1, 2) * rng.permutation(spacing) for j in children
    }
    blocks = []
    for e in range(n_env):
        *x, y = _noise(rng, df, (p + 1, n))
        for j in range(p):
            if j == half:
                y += sum(effect * x[i] for i, effect in zip(causes, effects, strict=True))
            for i, link, weights in links[j]:
                x[j] += weights[e] * link(x[i])
            if j in feedback:
                x[j] += feedback[j][e] * y
        blocks.append([*(x[j] for j in np.argsort(label)), y])
    name = np.array(names(p))[label]
    return simulation(blocks, dict(zip(name[causes], effects, strict=True)), list(name[children]))


def make_random_network(
    n: int = 500, *, p: int = 6, n_env: int = 5, df: float | None = None, random_state: Seed = 0
) -> Network:
    """A random linear network, observed once as it is and then under interventions.

    A variable has on average about 1.2 parents, with coefficients of size 0.5 to 1. Each
    environment after the first intervenes on one or two variables, chosen so that all get
    a turn before any gets a second. An intervention shifts the variable's noise by 1 to 2
    and multiplies it by 1.5 to 3; half of the time it also cuts the variable off from its
    parents. The arguments are those of `make_random_scm`.
    """
    n, p, n_env = count("n", n), count("p", p, 2), count("n_env", n_env, 2)
    rng = np.random.default_rng(random_state)
    weights = np.tril(signed(rng, 0.5, 1, (p, p)) * (rng.random((p, p)) < 2.4 / (p - 1)), -1)
    label = rng.permutation(p)
    name = [names(p)[j] for j in label]
    turns = np.concatenate([rng.permutation(p) for _ in range(n_env)]).tolist()
    blocks, targets = [], {}
    for e in range(n_env):
        hit = {turns.pop() for _ in range(rng.integers(1, 3))} if e else set()
        x = _noise(rng, df, (p, n))
        for j in range(p):
            if j in hit:
                x[j] = x[j] * rng.uniform(1.5, 3) + rng.uniform(1, 2) * rng.choice([-1, 1])
            if j not in hit or rng.random() < 0.5:
                x[j] += weights[j] @ x
        blocks.append(list(x[np.argsort(label)]))
        targets[e + 1] = sorted(name[j] for j in hit)
    edges = sorted((name[i], name[j]) for j, i in zip(*np.nonzero(weights), strict=True))
    return Network(stack(blocks, names(p)), edges, targets)
