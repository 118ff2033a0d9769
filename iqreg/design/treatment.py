"""A treatment's term and contrasts, and an environment-level moderator of its effect."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from iqreg._columns import varies_within
from iqreg._typing import Floats
from iqreg._validation import listing
from iqreg.design import table
from iqreg.design.design import Design
from iqreg.design.encoding import codes_of, sorted_labels
from iqreg.design.environments import match_environments

PER_UNIT = "per unit"


class Treatment(NamedTuple):
    term: int
    name: str
    contrasts: Floats  # (contrasts, the term's columns)
    levels: list[str]  # the reference and then the others; empty for a number
    arms: Floats | None  # if it is constant within environments, each one's level or value

    @property
    def by_site(self) -> bool:
        return self.arms is not None

    @property
    def labels(self) -> list[str]:
        return [f"{level} - {self.levels[0]}" for level in self.levels[1:]] or [PER_UNIT]


def find_treatment(design: Design, name: Any) -> Treatment:
    encoding = design.encoding
    variables = {f.columns[0]: code for code, f in encoding.factors.items() if f.is_its_column}
    matches = (
        encoding.find([variables.get(name, name)], "treatment")
        if isinstance(name, str | int)
        else ()
    )
    if len(matches) != 1:
        raise ValueError(f"treatment must name one term other than the intercept; got {name!r}.")
    term = encoding.terms[t := min(matches)]
    factor = encoding.factors[term.factors[0]]
    shared = [
        other.name
        for other in encoding.terms
        if (other is not term or len(term.factors) > 1)
        and any(set(encoding.factors[code].columns) & set(factor.columns) for code in other.factors)
    ]
    if shared or factor.smooth or (factor.levels is None and len(term.columns) > 1):
        raise ValueError(
            f"effect needs the treatment as one line or one factor, but it enters "
            f"{listing(shared or [term.name])}. Simplify the formula, or call margins() on "
            "fit(gamma=0, cov_type='environments')."
        )
    if encoding.intercept < 0:
        raise ValueError("effect needs an intercept in the formula, or a constant in exog.")
    x = design.x[list(term.columns)]
    name = str(factor.columns[0]) if factor.is_its_column else term.name
    first = x[:, design.starts[:-1]]
    by_site, levels = not varies_within(x, design.starts).any(), list[str]()
    if (points := term.blocks[0][0][1]) is not None and factor.levels is not None:
        order = np.argsort(points.any(axis=1), kind="stable")  # the reference has no column
        points, levels = points[order], [str(factor.levels[i]) for i in order.tolist()]
    elif len(points := np.unique(x)[:, None]) == 2:
        levels = [f"{value:g}" for value in points[:, 0]]
    else:
        return Treatment(t, name, np.ones((1, 1)), [], first[0] if by_site else None)
    arms = 1.0 * np.linalg.norm(first.T[:, None] - points, axis=2).argmin(axis=1)
    return Treatment(t, name, points[1:] - points[0], levels, arms if by_site else None)


class Moderator(NamedTuple):
    name: str
    columns: Floats  # (environments, columns): a number, or an indicator of each level
    levels: list[str]  # empty for a number


def _by_environment(design: Design, by: Any) -> pd.Series:
    if isinstance(by, Mapping | pd.Series):
        given = (
            by
            if isinstance(by, pd.Series)
            else pd.Series(list(by.values()), pd.Index(list(by), tupleize_cols=False))
        )
        places = match_environments(pd.Series(list(given.index)), design.env_labels)
        if len(set(places[places >= 0])) < np.sum(places >= 0):
            raise ValueError("by must have one value per environment, indexed by their labels.")
        return (
            table.plain(given).set_axis(places)[places >= 0].reindex(range(len(design.env_labels)))
        )
    if not isinstance(by, str | int) or design.origin is None:
        raise ValueError(
            "by must be a mapping from environment to value. It can also name a column of the "
            "table, unless the model was made from arrays or was unpickled."
        )
    frame, rows = design.origin
    env = np.repeat(np.arange(len(design.env_labels)), np.diff(design.starts))
    grouped = table.column(frame, by).iloc[rows].groupby(env)
    if len(mixed := np.flatnonzero(grouped.nunique() > 1)):
        raise ValueError(
            f"by must be a property of the environments, but {by!r} varies within "
            f"{listing(design.env_labels[e] for e in mixed)}. Pass a mapping from environment to "
            "value, such as its mean in each."
        )
    return grouped.first()


def find_moderator(design: Design, by: Any) -> Moderator:
    values = _by_environment(design, by)
    name = str(by if isinstance(by, str | int) else getattr(by, "name", None) or "the trait")
    if len(lacking := np.flatnonzero(values.isna() | values.isin([np.inf, -np.inf]))):
        raise ValueError(
            f"{name!r} has no value for environment "
            f"{listing(design.env_labels[e] for e in lacking)}. Fill it in, or leave those rows "
            "out."
        )
    levels = sorted_labels(values)
    numeric = types.is_numeric_dtype(values.dtype) and len(levels) > 2
    if len(levels) < 2 or (2 if numeric else len(levels)) >= len(values):
        raise ValueError(
            f"{name!r} takes {len(levels)} values in {len(values)} environments. by needs at least "
            "two, and more environments than groups; merge levels or choose another property."
        )
    if numeric:
        return Moderator(name, values.to_numpy(float)[:, None], [])
    return Moderator(name, np.eye(len(levels))[codes_of(values, levels)], [str(v) for v in levels])
