"""Reading the response: numbers, two labels, or an ordered score."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from iqreg._columns import few_values
from iqreg._typing import Floats, Ints
from iqreg._validation import is_number, listing, suggestion
from iqreg.design.encoding import codes_of, numbers, sorted_labels
from iqreg.design.factors import Value
from iqreg.design.text_checks import check_labels


class Scale(NamedTuple):
    """The levels of a response that has only a few, in increasing order."""

    values: list[float]  # as the design holds them: a label has its position
    labels: list[Any] | None  # None if the table holds numbers

    def label(self, value: float) -> Any:
        return value if self.labels is None else self.labels[int(value)]

    @property
    def event(self) -> str | None:
        """Of two values, the higher one."""
        if len(self.values) != 2:
            return None
        return str(self.labels[1]) if self.labels else f"{self.values[1]:g}"

    @property
    def is_boolean(self) -> bool:
        return self.labels is not None and isinstance(self.labels[0], bool)


def _labels(value: Value, rows: Ints) -> list[Any] | None:
    """Of a response that has two, or ordered ones."""
    data = value.data
    if not isinstance(data, pd.Series) or not value.categorical or data.dtype.kind in "mM":
        return None
    labels = sorted_labels(data.iloc[rows])
    return labels if len(labels) == 2 or getattr(data.dtype, "ordered", False) else None


def read_response(
    value: Value, rows: Ints, name: str, takes_labels: bool
) -> tuple[Floats, Scale | None]:
    """A number for each row of the table."""
    if value.declared is not None or (value.data.ndim == 2 and value.data.shape[1] > 1):
        raise ValueError(
            f"The response {name!r} must be one numeric column, not a category or basis."
        )
    if labels := _labels(value, rows) if takes_labels else None:
        check_labels(name, labels)
        y = codes_of(value.data, labels).astype(float)
    else:
        y = numbers(value, rows, "The response", name).reshape(-1)
    if np.ptp(y[rows]) == 0:
        raise ValueError(
            f"The response {name!r} is constant in the rows used; nothing can explain it."
        )
    values = np.arange(len(labels)) if labels else None if value.censoring else few_values(y[rows])
    return y, None if values is None else Scale(values.astype(float).tolist(), labels)


def new_response(value: Value, name: str, scale: Scale | None) -> Floats:
    """Of new rows; NaN where it is missing."""
    labels = scale.labels if scale and not scale.is_boolean else None
    if labels is None:
        y = numbers(value, np.arange(len(value.missing)), "The response", name).reshape(-1)
        return np.where(value.missing, np.nan, y)
    codes = codes_of(value.data, labels)
    if len(unknown := value.data[codes < 0].dropna().unique()):
        raise ValueError(
            f"The response {name!r} has the label {listing(unknown)}, and the model knows only "
            f"{listing(labels)}. Recode those rows."
        )
    return np.where(codes < 0, np.nan, codes)


def read_thresholds(above: Any, scale: Scale | None) -> list[float]:
    """The values that ``above`` names, as the design holds them and in increasing order."""
    given = list(above) if types.is_list_like(above) else [above]
    labels = scale.labels if scale else None
    if not given:
        raise ValueError("above is empty; pass at least one value of the response.")
    if labels and all(item in labels for item in given):
        return sorted({float(labels.index(item)) for item in given})
    if scale and labels and not scale.is_boolean:
        unknown = next(item for item in given if item not in labels)
        raise ValueError(
            f"above must hold labels of the response, which are {listing(labels, 12)}; got "
            f"{unknown!r}.{suggestion(unknown, labels)}"
        )
    if not all(map(is_number, given)):
        raise ValueError(f"above must hold finite numbers on the response's scale; got {above!r}.")
    return sorted(set(map(float, given)))
