"""Columns so alike that chance would decide which of them gets a link."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg.discovery.complete_cases import CompleteCases
from iqreg.discovery.knowledge import UNCHECKED
from iqreg.discovery.tables import NetworkTables, frequency_table

MIN_CORRELATION = 0.975


def _correlations(centred: Floats) -> Floats:
    unit = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    return np.asarray(np.abs(unit.T @ unit))


def near_copies(cases: CompleteCases) -> dict[int, int]:
    """Each near-copy's first original. They are correlated within environments, and overall."""
    table = pd.DataFrame(cases.values)
    within = (table - table.groupby(cases.env).transform("mean")) * cases.varies
    alike = _correlations(within.to_numpy()) > MIN_CORRELATION
    alike &= _correlations((table - table.mean()).to_numpy()) > MIN_CORRELATION
    originals: dict[int, int] = {}
    for i, j in np.argwhere(np.triu(alike, 1)).tolist():
        if i not in originals:
            originals.setdefault(j, i)
    return originals


def with_copies(
    tables: NetworkTables, variables: Sequence[Hashable], originals: dict[int, int]
) -> NetworkTables:
    """Add the copies that the search left out, each linked to its original alone."""
    if not originals:
        return tables
    taus, p = tables.frequencies["tau"].unique().tolist(), len(variables)
    shares, copies = np.full((p, p, len(taus)), np.nan), list(originals)
    shares[copies, list(originals.values())] = shares[list(originals.values()), copies] = 1.0
    fits = np.zeros((p, len(taus)), int)
    fits[copies] = 1  # a copy's causes are those of its original
    every = frequency_table(variables, taus, fits, shares, np.full((p, p), UNCHECKED, object))
    names = [variables[j] for j in copies]
    added = every[every["source"].isin(names) | every["target"].isin(names)]
    tables = tables._replace(frequencies=pd.concat([tables.frequencies, added], ignore_index=True))
    if tables.links is None or tables.disturbed is None:
        return tables
    disturbed, rows = tables.disturbed.copy(), []
    for j, i in originals.items():
        disturbed[variables[j]] = disturbed[variables[i]]
        rows.append((variables[i], variables[j], 1.0, 0.5, False, False, "they are near-copies"))
    links = [*tables.links.itertuples(index=False), *rows]
    return tables._replace(
        links=pd.DataFrame(links, columns=tables.links.columns), disturbed=disturbed
    )
