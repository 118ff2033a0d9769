"""The tables that a discovery method computes."""

from collections.abc import Hashable, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints


class NetworkTables(NamedTuple):
    """The fields of `DiscoveredNetwork` that a discovery method computes."""

    frequencies: pd.DataFrame
    failures: pd.DataFrame
    n_fits: int
    links: pd.DataFrame | None = None
    coefficients: pd.DataFrame | None = None
    disturbed: pd.DataFrame | None = None
    logged: tuple[Hashable, ...] = ()


def frequency_table(
    names: Sequence[Hashable], taus: Sequence[float], fits: Ints, shares: Floats, bases: np.ndarray
) -> pd.DataFrame:
    """``fits`` is (targets, taus), ``shares`` (sources, targets, taus), ``bases`` like an edge."""
    rows = [
        (names[i], names[j], tau, fits[j, t], shares[i, j, t], bases[i, j])
        for i, j in permutations(range(len(names)), 2)
        for t, tau in enumerate(taus)
    ]
    return pd.DataFrame(rows, columns=["source", "target", "tau", "fits", "frequency", "basis"])


def failure_table(rows: Sequence[tuple[Any, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["target", "environments", "tau", "error"])
