"""What a design keeps of the caller's table, so that a later argument can refer to it."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from iqreg._typing import Ints
from iqreg.design import table

_SAMPLED = 8  # environments whose first and last rows rule most columns out


class Origin(NamedTuple):
    """It shares no memory that the caller can change."""

    labels: pd.Index  # the table's index
    rows: Ints  # the table's row for each of the design's
    names: list[Hashable]  # of its columns and index levels
    constants: dict[Hashable, pd.Series]  # the columns with one value per environment


def per_environment(values: pd.Series, starts: Ints) -> tuple[pd.Series, Ints]:
    """Each environment's value, or NaN if it has none; and those that have several."""
    codes, first = pd.factorize(values)[0], starts[:-1]
    highest = np.maximum.reduceat(codes, first)
    lowest = np.minimum.reduceat(np.where(codes < 0, len(codes), codes), first)
    known = np.where(codes < 0, np.repeat(first, np.diff(starts)), np.arange(len(codes)))
    found = values.iloc[np.maximum.reduceat(known, first)].reset_index(drop=True)
    return found, np.flatnonzero(lowest < highest)


def origin_of(frame: pd.DataFrame, rows: Ints, starts: Ints, skip: Hashable) -> Origin:
    """``skip`` is a column that needs no copy."""
    if len(starts) == 2:
        return Origin(frame.index.copy(), rows, [], {})
    levels = [name for name in frame.index.names if name is not None]
    first, last = (
        frame.iloc[rows[ends[:_SAMPLED]]].to_numpy(object).T
        for ends in (starts[:-1], starts[1:] - 1)
    )
    compared = ~(pd.isna(first) | pd.isna(last))
    candidates = [
        name
        for name, a, b, known in zip(frame.columns, first, last, compared, strict=True)
        if all(repr(u) == repr(v) or u is v for u, v in zip(a[known], b[known], strict=True))
    ]
    constants = {}
    for name in {*candidates, *levels} - {skip}:
        with suppress(ValueError):  # a column that cannot be read matters only if it is named
            values, mixed = per_environment(table.column(frame, name).iloc[rows], starts)
            if not len(mixed):
                constants[name] = values
    return Origin(frame.index.copy(), rows, [*frame.columns, *levels], constants)
