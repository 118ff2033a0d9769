"""What maketables needs, beyond its plug-in attributes, to show a fit rightly."""

import math
import re
import sys
from typing import Any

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
        (found := _Figure(value)).error = error
        return found

    return table.assign(
        **{
            name: pd.Series(list(map(figure, table[name], table["se"])), table.index, object)
            for name in ("b", "se", "ci95l", "ci95u")
        }
    )


def put_plugin_first() -> None:
    """If maketables is in use, have it read our results by their plug-in attributes.

    It would otherwise take anything with params, bse and pvalues for statsmodels, and print a
    left-out term as an estimate of 0. Its public registry only appends, which is too late.
    """
    module: Any = sys.modules.get("maketables.extractors")
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if registry is None or any(type(each).__module__ == __name__ for each in registry):
        return

    class Extractor(module.PluginExtractor):  # type: ignore[misc]
        def can_handle(self, model: Any) -> bool:
            ours = type(model).__module__.startswith("iqreg.")
            return ours and hasattr(type(model), "__maketables_coef_table__")

    registry.insert(0, Extractor())
