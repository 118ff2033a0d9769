"""The checked arrays of a model, and the names that go with them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from iqreg._typing import Bools, Floats, Ints
from iqreg._validation import listing
from iqreg.design import table
from iqreg.design.censoring import Censored, Censoring, Surv
from iqreg.design.encoding import Encoding
from iqreg.design.environments import match_environments, read_labels
from iqreg.design.factors import Factor, Source, Value, censored_value
from iqreg.design.namespace import caller_namespace
from iqreg.design.origin import Origin
from iqreg.design.response import Scale, new_response
from iqreg.exceptions import DataWarning, warn

NEW, UNNAMED = -1, -2
Stored = tuple[Any, list[Any] | None]  # a variable's numbers, or its codes and their labels


class Rows(NamedTuple):
    """Rows to predict."""

    labels: pd.Index
    x: Floats  # (columns, rows), NaN in incomplete rows
    env: Ints  # a fitted environment, NEW or UNNAMED


@dataclass(frozen=True, eq=False)
class Design:
    """Usable rows, sorted by environment. It shares no memory with the caller."""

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
    outcome: Factor | None = None  # how to compute the response; results of 0.1.0 lack it
    clusters: int | None = None  # their number, once the rows are removed
    weights_columns: tuple[Hashable, ...] = ()  # where new rows have theirs, if that is known
    groups_columns: tuple[Hashable, ...] = ()
    curves: bool = False
    variables: dict[Hashable, Stored] | None = None  # those that x does not hold
    origin: Origin | None = None  # never saved
    sides: NDArray[np.int8] | None = None  # 1 if a row is censored on the right, -1 on the left
    censoring: Censoring | None = None
    scale: Scale | None = None  # of a response with few values
    has_subset: bool = False  # whether subset= left rows out; unknown before format 4

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"origin": None}

    @property
    def n_clusters(self) -> int | None:
        return self.clusters if self.groups is None else int(self.groups.max()) + 1

    @property
    def one_cohort(self) -> bool:
        return len(self.env_labels) == 1

    def require_environments(self, what: str, remedy: str = "") -> None:
        if self.one_cohort:
            raise ValueError(
                f"{what} needs two environments or more, and this model has one cohort. Build it "
                f"with env=, such as the site{remedy}."
            )

    def without_rows(self) -> "Design":
        return replace(
            self,
            x=np.empty((len(self.x), 0)),
            y=np.empty(0),
            weights=None,
            groups=None,
            variables=None,
            sides=None,
            origin=None,
            order=np.empty(0, np.int64),
            index=pd.RangeIndex(0),
            clusters=self.n_clusters,
        )

    def with_rows(self) -> "Design":
        if not len(self.y):
            raise ValueError(
                "This needs the rows, which remove_data() dropped. Fit the model again."
            )
        return self

    def in_table_order(self, values: Floats) -> pd.Series:
        out = np.empty(len(self.with_rows().y))
        out[self.order] = values
        return pd.Series(out, self.index)

    def new_frame(self, new: Any) -> pd.DataFrame:
        """New rows as a table; a model made from arrays also takes an array."""
        shapes = self.encoding.shapes
        names = self.encoding.names[: shapes.n_columns if shapes else None]
        if isinstance(new, pd.Series) and (
            self.formula is not None or new.index.astype(str).isin(names).any()
        ):
            new = new.to_dict()  # one row, with its columns' names
        labelled = isinstance(new, pd.DataFrame | Mapping) or hasattr(new, "to_pandas")
        if self.formula is not None:
            return table.as_frame(new, "new")
        if labelled:
            return table.as_frame(new, "new").rename(columns=str)
        if (
            isinstance(new, pd.Series)
            and len(names) > 1
            and not pd.api.types.is_integer_dtype(new.index)
        ):
            raise ValueError(
                f"new is labelled {listing(new.index)}, but the model's columns are "
                f"{listing(names)}. Rename them, or pass new.to_numpy()."
            )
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
        back = np.argsort(self.with_rows().order)
        return Rows(self.index, self.x[:, back], np.searchsorted(self.starts, back, "right") - 1)

    def encode(self, new: Any, terms: Iterable[int]) -> tuple[pd.Index, Floats]:
        """The index of new rows, and their design with only the given terms filled in."""
        frame = self.new_frame(new)
        return frame.index, self.encoding.encode(Source(frame, caller_namespace()), sorted(terms))

    def can_encode(self, frame: pd.DataFrame, terms: Iterable[int]) -> bool:
        """Whether a table has every column that the terms read, with some value in each."""
        factors = (
            self.encoding.factors[code] for t in terms for code in self.encoding.terms[t].factors
        )
        names = (name for factor in factors for name in factor.columns)
        return all(
            table.has(frame, name) and table.column(frame, name).notna().any() for name in names
        )

    def own_response(self) -> tuple[Floats, Bools]:
        """In the table's order, and which rows are censored."""
        back = np.argsort(self.with_rows().order)
        return self.y[back], np.zeros(len(back), bool) if self.sides is None else self.sides[
            back
        ] != 0

    def response_of(self, new: Any, endog: Any) -> tuple[Floats, Bools]:
        """The response of new rows, with NaN where it is missing; and which are censored."""
        source = Source(self.new_frame(new), caller_namespace())
        rows = np.ones(len(source.frame), bool)
        if isinstance(endog, Surv | Censored):
            value = censored_value(endog, source.frame.index, "endog", ~rows)
        elif endog is not None:
            value = Value(table.per_row(endog, source.frame.index, "endog"), ~rows)
        elif self.formula is None:
            raise ValueError("A model made from arrays needs the rows' response; pass it as endog.")
        else:
            factor = self.outcome or source.factor(self.response)
            value = source.evaluate(factor, rows, learn=self.outcome is None)
            if not factor.row_wise or (self.outcome is None and factor.states):
                raise ValueError(
                    f"{self.response} depends on the training rows. Compute it as they had it, "
                    "and pass it as endog."
                )
        censored = (value.censoring[0] != 0) & ~value.missing if value.censoring else ~rows
        return new_response(value, self.response, self.scale), censored

    def weights_or_groups(self, frame: pd.DataFrame, name: str, given: Any) -> pd.Series | None:
        """The "weights" or "groups" of new rows: as given, or from the model's columns for them."""
        columns = getattr(self, f"{name}_columns")
        if given is None and columns and all(table.has(frame, column) for column in columns):
            given = list(columns) if len(columns) > 1 else columns[0]
        if given is not None:
            return read_labels(frame, given, name, labels=name != "weights")
        if getattr(self, name) is not None:
            warn(
                f"The model has {name}, but these rows have none, so they count as "
                f"{'equal' if name == 'weights' else 'independent'}. Pass {name}= if they are not.",
                DataWarning,
            )
        return None

    def rows(self, new: Any, terms: Iterable[int], env: Any, *, by_env: bool = False) -> Rows:
        """New rows, or the training rows for None. Environments are read only if they matter."""
        if new is None:
            return self.own_rows()
        frame = self.new_frame(new)
        x = self.encode(frame, terms)[1]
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
        """X b plus each row's environment intercept, for one coefficient vector or several."""
        p, intercept = len(rows.x), self.encoding.intercept
        values = coefficients[:p].T @ rows.x
        if self.env_intercepts:
            offsets = coefficients[p:] - coefficients[intercept]
            values += offsets[np.maximum(rows.env, 0)].T * (rows.env >= 0) * rows.x[intercept]
        return values
