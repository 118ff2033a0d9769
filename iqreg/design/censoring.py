"""Declaring a censored response, in a formula or with arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from iqreg._typing import Floats, Ints
from iqreg._validation import listing
from iqreg.design import table
from iqreg.design.text_checks import require_numbers


def _column(values: Any, index: pd.Index, name: str) -> pd.Series:
    column = table.per_row(values, index, name)
    require_numbers("The argument", name, column)
    return column.astype(float)


class Surv:
    """A time that is censored on the right, as in R's survival package.

    Write ``Surv(time, event) ~ ...`` in a formula, or pass it as ``endog``.

    Parameters
    ----------
    time : array of shape (n,)
        The time of the event, or of the end of follow-up, on any scale such as ``np.log(days)``.
    event : array of shape (n,)
        Whether the event was observed: True or False, 1 or 0, or R's 2 for an event and 1 for none.
    """

    exclusive = True

    def __init__(self, time: Any, event: Any = None, *more: Any, **others: Any) -> None:
        if event is None or more or others:
            raise ValueError(
                "Surv takes a time and an event, for right censoring. Delayed entry and interval "
                "censoring are not supported; for left censoring write Censored(y, lower=...)"
            )
        self.values, self.event = time, event

    def read(self, index: pd.Index) -> tuple[pd.Series, Ints]:
        """The values, with NaN where anything is missing, and each one's censored side."""
        time, event = _column(self.values, index, "time"), table.per_row(self.event, index, "event")
        codes = set(event.dropna().unique())
        if not (codes <= {0, 1} or codes <= {1, 2}):
            shown = sorted(codes, key=str)
            example = shown[-1].item() if types.is_number(shown[-1]) else shown[-1]
            raise ValueError(
                f"The event {event.name!r} has the codes {listing(shown)}. Surv takes True and "
                "False, 1 and 0, or R's 2 for an event and 1 for none. Say which code is the "
                f"event, as in Surv(time, {event.name} == {example!r})"
            )
        censored = np.asarray(event == (1 if 2 in codes else 0), bool)
        return time.mask(event.isna()), censored.astype(np.int64)


class Censored:
    """A value that is known only to be at or beyond a limit, as with a limit of detection.

    Write ``Censored(y, lower=0) ~ ...`` in a formula, or pass it as ``endog``.

    Parameters
    ----------
    y : array of shape (n,)
        A value at or beyond one of its limits is censored there.
    lower, upper : float or array of shape (n,), optional
        On the scale of y. A row without a limit has -inf or inf; one with NaN counts as missing.
    """

    exclusive = False

    def __init__(self, y: Any, lower: Any = None, upper: Any = None) -> None:
        if lower is None and upper is None:
            raise ValueError("Censored needs a limit: lower=, upper=, or both")
        self.values, self.lower, self.upper = y, lower, upper

    def _limit(self, name: str, none: float, index: pd.Index) -> Floats:
        given = none if getattr(self, name) is None else getattr(self, name)
        values = given if types.is_list_like(given) else [given] * len(index)
        return _column(values, index, name).to_numpy()

    def read(self, index: pd.Index) -> tuple[pd.Series, Ints]:
        """The values, with NaN where anything is missing, and each one's censored side."""
        column = _column(self.values, index, "y")
        lower, upper = self._limit("lower", -np.inf, index), self._limit("upper", np.inf, index)
        if crossed := int(np.sum(lower >= upper)):
            raise ValueError(f"lower must be under upper, and is not in {crossed:,} rows")
        y = np.clip(column.to_numpy(), lower, upper)
        # A limit that was typed, or transformed apart from y, may differ from it by rounding.
        left, right = (np.isclose(y, limit, 1e-9, 0) & np.isfinite(y) for limit in (lower, upper))
        return pd.Series(y, name=column.name), right.astype(np.int64) - left


@dataclass(frozen=True)
class Censoring:
    """What a design remembers of its censored rows, also once they are removed."""

    exclusive: bool  # whether a censored value exceeds its limit, rather than may equal it
    n_left: int
    n_right: int
    lowest: float  # nothing was observed beyond these two, on a side that is censored
    highest: float

    @classmethod
    def of(cls, name: str, y: Floats, sides: Ints, exclusive: bool) -> "Censoring | None":
        n_left, n_right = int(np.sum(sides < 0)), int(np.sum(sides > 0))
        if len(np.unique(y[sides == 0])) < 2:
            raise ValueError(
                f"{n_left + n_right:,} of the {len(y):,} values of {name} are censored, and the "
                "others do not vary, so no quantile can be estimated. Check the event's coding or "
                "the limits."
            )
        lowest, highest = (
            float(y.min()) if n_left else -np.inf,
            float(y.max()) if n_right else np.inf,
        )
        return cls(exclusive, n_left, n_right, lowest, highest) if n_left or n_right else None
