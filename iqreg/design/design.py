"""The checked arrays of a model, and the names that go with them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints
from iqreg.design import table
from iqreg.design.encoding import Encoding
from iqreg.design.environments import match_environments, read_labels
from iqreg.design.factors import Source
from iqreg.design.namespace import caller_namespace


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

    def _with_levels(self, x: Floats, codes: Ints) -> Floats:
        """Append an indicator per environment, which replaces the intercept where code >= 0."""
        x = np.concatenate([x, np.zeros((len(self.env_labels), x.shape[1]))])
        seen, intercept = np.flatnonzero(codes >= 0), self.encoding.intercept
        x[len(self.x) + codes[seen], seen] = x[intercept, seen]
        x[intercept, seen] *= 0
        return x

    def own_rows(self) -> tuple[pd.Index, Floats]:
        """The index and design of the training rows, as `new_rows` gives them."""
        back = np.argsort(self.order)
        x, codes = self.x[:, back], np.searchsorted(self.starts, back, "right") - 1
        return self.index, self._with_levels(x, codes) if self.env_intercepts else x

    def new_rows(self, new: Any, terms: Sequence[int], env: Any) -> tuple[pd.Index, Floats]:
        """The index of new rows, and a design to multiply the leading coefficients by."""
        frame = self.new_frame(new)
        x = self.encoding.encode(Source(frame, caller_namespace()), terms)
        if not self.env_intercepts:
            return frame.index, x
        if env is None:
            if not any(name in frame.columns for name in self.env_columns):
                return frame.index, x
            env = self.env_columns if len(self.env_columns) > 1 else self.env_columns[0]
        elif isinstance(env, tuple) or not pd.api.types.is_list_like(env):
            is_column = env in frame.columns and env not in self.env_labels
            env = env if is_column else pd.Series([env] * len(frame), frame.index)
        labels = read_labels(frame, env, "env")
        x[:, labels.isna().to_numpy()] = np.nan
        return frame.index, self._with_levels(x, match_environments(labels, self.env_labels))
