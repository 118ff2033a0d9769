"""What maketables needs, beyond its plug-in attributes, to show a fit rightly."""

import inspect
import math
import re

import pandas as pd

_MOST_DECIMALS = 8


class _Figure(float):
    """A coefficient or its error. It takes more decimals if the error would print as 0."""

    error: float

    def __format__(self, spec: str) -> str:
        fixed = re.fullmatch(r"(.*)\.(\d+)f", spec)
        if fixed and 0 < self.error < 0.5 * 10.0 ** -int(fixed[2]):
            decimals = 1 - math.floor(math.log10(self.error))
            spec = f"{fixed[1]}.{decimals}f" if decimals <= _MOST_DECIMALS else f"{fixed[1]}.2e"
        return float.__format__(self, spec)


def with_digits(table: pd.DataFrame) -> pd.DataFrame:
    def figure(value: float, error: float) -> _Figure:
        (number := _Figure(value)).error = error
        return number

    return table.assign(
        **{
            name: pd.Series(list(map(figure, table[name], table["se"])), table.index, object)
            for name in ("b", "se", "ci95l", "ci95u")
        }
    )


def asked_by_maketables() -> bool:
    """Whether maketables itself is reading the attribute that calls this.

    It takes anything with params, bse and pvalues for statsmodels, before it looks for plug-in
    attributes, and would print a left-out term as an estimate of 0. Its public registry only
    appends, which is too late. So a result has no bse for maketables.
    """
    frame = inspect.currentframe()
    reader = frame and frame.f_back and frame.f_back.f_back
    return reader is not None and reader.f_globals.get("__name__") == "maketables.extractors"
