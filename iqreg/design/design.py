"""The checked arrays of a model, and the names that go with them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints
from iqreg.design import table
from iqreg.design.encoding import Encoding
from iqreg.design.environments import match_environments, read_labels
from iqreg.design.factors import Source
from iqreg.design.namespace import caller_namespace

NEW, UNNAMED = -1, -2


class Rows(NamedTuple):
    """Rows to predict."""

    labels: pd.Index
    x: Floats  # (columns, rows), NaN in incomplete rows
    env: Ints  # a fitted environment, NEW or UNNAMED


@dataclass(frozen=True, eq=False)
class Design:
    """Usable rows, sorted by environment. Nothing here shares memory with the caller."""

    x: Floats  # (columns, rows)
    y: Floats
    weights: Floats | None
    groups: Ints | None
    starts: Ints  # environment e owns rows starts[e]:starts[e + 1]
    order: Ints  # each row's position among the usable rows of the table
    index: pd.Index  # of the usable rows, in the table's order
    response: str
    formula: str | None  # None for a model made from arrays
    encoding: Encoding
    keep: tuple[int, ...]
    env_name: str
    env_columns: list[Hashable]
    env_labels: list[Any]
    env_weights: Floats
    env_intercepts: bool
    n_missing: int
    n_weightless: int

    def in_table_order(self, values: Floats) -> pd.Series:
        out = np.empty(len(values))
        out[self.order] = values
        return pd.Series(out, self.index)

    def new_frame(self, new: Any) -> pd.DataFrame:
        """New rows as a table; a model made from arrays also takes an array."""
        labelled = isinstance(new, pd.DataFrame | Mapping) or hasattr(new, "to_pandas")
        names = self.encoding.names
        if self.formula is not None:
            return table.as_frame(new.to_dict() if isinstance(new, pd.Series) else new, "new")
        if labelled:
            return table.as_frame(new, "new").rename(columns=str)
        array = np.asarray(new)
        if array.ndim == 1:
            array = array[:, None] if len(names) == 1 else array[None]
        if array.ndim != 2 or array.shape[1] != len(names):
            raise ValueError(
                f"new must have the {len(names)} columns of exog, with its constant if it had "
                f"one; got shape {np.shape(new)}."
            )
        return pd.DataFrame(array, columns=names)

    def own_rows(self) -> Rows:
        """The training rows, in the table's order."""
        back = np.argsort(self.order)
        return Rows(self.index, self.x[:, back], np.searchsorted(self.starts, back, "right") - 1)

    def rows(self, new: Any, terms: Iterable[int], env: Any, *, by_env: bool = False) -> Rows:
        """New rows, or the training rows for None. Environments are read only if they matter."""
        if new is None:
            return self.own_rows()
        frame = self.new_frame(new)
        x = self.encoding.encode(Source(frame, caller_namespace()), sorted(terms))
        unnamed = env is None and not any(table.has(frame, name) for name in self.env_columns)
        if unnamed or not (self.env_intercepts or by_env):
            return Rows(frame.index, x, np.full(len(frame), UNNAMED))
        if env is None:
            env = self.env_columns if len(self.env_columns) > 1 else self.env_columns[0]
        elif isinstance(env, tuple) or not pd.api.types.is_list_like(env):
            is_column = table.has(frame, env) and env not in self.env_labels
            env = env if is_column else pd.Series([env] * len(frame), frame.index)
        labels = read_labels(frame, env, "env")
        missing = labels.isna().to_numpy()
        if self.env_intercepts:
            x[:, missing] = np.nan
        return Rows(
            frame.index, x, np.where(missing, UNNAMED, match_environments(labels, self.env_labels))
        )

    def times(self, rows: Rows, coefficients: Floats) -> Floats:
        """The rows times a coefficient per column and level, or times several such vectors."""
        p, intercept = len(rows.x), self.encoding.intercept
        values = coefficients[:p].T @ rows.x
        if self.env_intercepts:
            offsets = coefficients[p:] - coefficients[intercept]
            values += offsets[np.maximum(rows.env, 0)].T * (rows.env >= 0) * rows.x[intercept]
        return values
