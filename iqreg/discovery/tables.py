"""What either way of discovery hands on."""

from collections.abc import Hashable, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import pandas as pd

from iqreg._typing import Floats, Ints


class Found(NamedTuple):
    """The tables of `DiscoveredNetwork`."""

    frequencies: pd.DataFrame
    failures: pd.DataFrame
    n_fits: int
    links: pd.DataFrame | None = None
    coefficients: pd.DataFrame | None = None
    disturbed: pd.DataFrame | None = None
    logged: tuple[Hashable, ...] = ()


def frequency_table(
    names: Sequence[Hashable], taus: Sequence[float], fits: Ints, shares: Floats
) -> pd.DataFrame:
    """``fits`` is (targets, taus), and ``shares`` (sources, targets, taus)."""
    rows = [
        (names[i], names[j], tau, fits[j, t], shares[i, j, t])
        for i, j in permutations(range(len(names)), 2)
        for t, tau in enumerate(taus)
    ]
    return pd.DataFrame(rows, columns=["source", "target", "tau", "fits", "frequency"])


def failure_table(rows: Sequence[tuple[Any, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["target", "environments", "tau", "error"])
