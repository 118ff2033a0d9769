"""What the simulators return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats

Seed = int | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated rows and the truth behind them.

    Attributes
    ----------
    data : DataFrame
        Columns ``x1``, ``x2``, ..., ``y`` and ``env``, which counts from 1.
    params : Series
        The structural coefficient of each predictor, 0 for all but the causes.
    causes : list of str
        The direct causes of y.
    spurious : list of str
        Descendants of y that mislead a pooled regression.
    """

    data: pd.DataFrame
    params: pd.Series
    causes: list[str]
    spurious: list[str]


@dataclass(frozen=True, eq=False)
class Network:
    """Rows from a simulated causal network.

    Attributes
    ----------
    data : DataFrame
        Columns ``x1``, ``x2``, ... and ``env``, which counts from 1.
    edges : list of (str, str)
        The true (source, target) pairs.
    targets : dict
        The variables that each environment intervenes on.
    """

    data: pd.DataFrame
    edges: list[tuple[str, str]]
    targets: dict[int, list[str]]


def names(p: int) -> list[str]:
    return [f"x{j + 1}" for j in range(p)]


def signed(rng: np.random.Generator, low: float, high: float, size: Any) -> Floats:
    return rng.uniform(low, high, size) * rng.choice([-1.0, 1.0], size)


def stack(blocks: Sequence[Sequence[Floats]], columns: Sequence[str]) -> pd.DataFrame:
    """One table from each environment's columns."""
    data = pd.DataFrame(np.concatenate(blocks, axis=1).T, columns=list(columns))
    sizes = [len(block[0]) for block in blocks]
    return data.assign(env=np.repeat(np.arange(1, len(blocks) + 1), sizes))


def simulation(
    blocks: Sequence[Sequence[Floats]], effects: Mapping[str, float], spurious: Sequence[str]
) -> Simulation:
    """Package environments whose last column is y."""
    predictors = names(len(blocks[0]) - 1)
    params = pd.Series([float(effects.get(name, 0.0)) for name in predictors], predictors)
    return Simulation(
        stack(blocks, [*predictors, "y"]),
        params,
        [name for name in predictors if name in effects],
        [name for name in predictors if name in spurious],
    )
