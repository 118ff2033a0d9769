"""A treatment's term and contrasts, and an environment-level moderator of its effect."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from iqreg._columns import varies_within
from iqreg._typing import Floats, Ints
from iqreg._validation import listing
from iqreg.design import table
from iqreg.design.design import Design
from iqreg.design.encoding import codes_of, sorted_labels
from iqreg.design.environments import match_environments, named_columns, read_labels
from iqreg.design.origin import Origin, per_environment

PER_UNIT = "per unit"


class Treatment(NamedTuple):
    term: int
    name: str
    levels: list[str]  # the reference and then the others; empty for a number
    points: Floats | None  # (levels, the term's columns)
    arms: Ints  # each row's level; for a number, whether it is in the upper half
    by_site: bool  # whether it is constant within environments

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
    by_site, levels = not varies_within(x, design.starts).any(), list[str]()
    if (points := term.blocks[0][0][1]) is not None and factor.levels is not None:
        order = np.argsort(points.any(axis=1), kind="stable")  # the reference has no column
        points, levels = points[order], [str(factor.levels[i]) for i in order.tolist()]
    elif len(points := np.unique(x)[:, None]) == 2:
        levels = [f"{value:g}" for value in points[:, 0]]
    else:
        middle = np.median(x[0])
        upper = x[0] > middle if middle < x.max() else x[0] == middle
        return Treatment(t, name, [], None, upper.astype(np.int64), by_site)
    arms = np.argmin([np.abs(x.T - point).sum(axis=1) for point in points], axis=0)
    return Treatment(t, name, levels, points, arms, by_site)


class Moderator(NamedTuple):
    name: str
    columns: Floats  # (environments, columns): a number, or an indicator of each level
    levels: list[str]  # empty for a number


def _from_mapping(design: Design, given: pd.Series) -> pd.Series:
    places = match_environments(pd.Series(list(given.index)), design.env_labels)
    if len(set(places[places >= 0])) < np.sum(places >= 0):
        raise ValueError(
            "by must have one value per row of the table, or one per environment and be indexed "
            "by their labels."
        )
    return table.plain(given).set_axis(places)[places >= 0].reindex(range(len(design.env_labels)))


def _varies(name: object, where: str) -> ValueError:
    return ValueError(
        f"by must be a property of the environments, but {name!r} varies within {where}. Pass a "
        "mapping from environment to value, such as its mean in each. For a property of the rows, "
        "build the model on each subset."
    )


def _from_columns(design: Design, origin: Origin, names: list[Hashable]) -> pd.Series:
    for name in names:
        if name not in origin.names:
            raise table.not_found(pd.DataFrame(columns=origin.names), name)
        if name not in origin.constants and name != design.env_name:
            raise _varies(name, "them")
    own = {design.env_name: pd.Series(design.env_labels)} | origin.constants
    return read_labels(pd.DataFrame({name: own[name] for name in names}), names, "by")


def _by_environment(design: Design, by: Any) -> pd.Series:
    origin = design.origin or Origin(design.index, design.order, [], {})
    if isinstance(by, Mapping):
        labels = pd.Index(list(by), tupleize_cols=False)
        return _from_mapping(design, pd.Series(list(by.values()), labels))
    if isinstance(by, pd.Series) and len(by) != len(origin.labels):
        return _from_mapping(design, by)
    if names := named_columns(pd.DataFrame(columns=origin.names), by):
        if not origin.names or design.formula is None:
            raise ValueError(
                "by cannot name a column, since the model was made from arrays or was unpickled. "
                "Pass one value per row, or a mapping from environment to value."
            )
        return _from_columns(design, origin, names)
    given = read_labels(pd.DataFrame(index=origin.labels), by, "by")
    values, mixed = per_environment(given.iloc[origin.rows], design.starts)
    if len(mixed):
        raise _varies(given.name, listing(design.env_labels[e] for e in mixed))
    return values


def find_moderator(design: Design, by: Any) -> Moderator:
    design.require_environments("by", "; or fit each subgroup alone, with subset=")
    values = _by_environment(design, by)
    name = "the trait" if values.name in (None, "by") else str(values.name)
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
