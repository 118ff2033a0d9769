"""The validated numeric table of complete cases that discovery works on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from iqreg._columns import most_columns, varies_within, wild_rows
from iqreg._typing import Bools, Floats, Ints
from iqreg._validation import listing
from iqreg.core.quantiles import median_absolute
from iqreg.design import environments, table
from iqreg.design.censoring import Censored, Surv
from iqreg.design.encoding import numbers
from iqreg.design.factors import Value
from iqreg.design.limits import check_design_size, check_environment_count
from iqreg.exceptions import DataWarning, warn

_MAD = 0.6745  # of the standard normal distribution


@dataclass(frozen=True, eq=False)
class CompleteCases:
    values: Floats  # (rows, variables)
    env: Ints  # each row's index into labels
    variables: list[Hashable]
    labels: list[Any]

    @property
    def varies(self) -> Bools:
        """Which variables vary within some environment."""
        starts = np.cumsum([0, *np.bincount(self.env)])
        return varies_within(self.values[np.argsort(self.env, kind="stable")].T, starts)

    def take(self, used: Ints) -> "CompleteCases":
        names = [self.variables[j] for j in used]
        return replace(self, values=self.values[:, used], variables=names)

    def without(self, cells: Bools) -> "CompleteCases":
        """Without the rows that hold any of those cells."""
        kept = ~cells.any(axis=1)
        return replace(self, values=self.values[kept], env=self.env[kept])

    def standardized(self) -> "CompleteCases":
        """With mean 0 and standard deviation 1 in each environment in which a variable varies."""
        values = self.values.copy()
        for e in range(len(self.labels)):
            part = values[self.env == e]
            varies = np.ptp(part, axis=0) > 0
            sd = np.where(varies, part.std(axis=0), 1)
            values[self.env == e] = (part - part.mean(axis=0)) * varies / sd
        return replace(self, values=values)

    def wild_cells(self) -> Bools:
        """Measured from each environment's median. None empties a column or an environment."""
        medians = pd.DataFrame(self.values).groupby(self.env).transform("median").to_numpy()
        wild = np.zeros(self.values.shape, bool)
        for j, residuals in enumerate((self.values - medians).T):
            wild[:, j] = wild_rows(np.abs(residuals) * _MAD / median_absolute(residuals))
            wild[:, j] &= residuals[~wild[:, j]].any()
        left = np.bincount(self.env, ~wild.any(axis=1))
        return np.asarray(wild & (left > 0)[self.env, None])


def _is_censored(variable: Any) -> bool:
    return isinstance(variable, Surv | Censored) or str(variable).startswith(("Surv(", "Censored("))


def read_complete_cases(data: Any, env: Any, variables: Sequence[Hashable] | None) -> CompleteCases:
    frame = table.as_frame(data)
    labels = environments.read_labels(frame, env, "env")
    env_columns = {*environments.named_columns(frame, env), getattr(env, "name", None)}
    if variables is None:
        variables = [name for name in frame.columns if name not in env_columns]
    names = list(variables)
    if any(_is_censored(name) and not table.has(frame, name) for name in names):
        raise ValueError(
            "discover cannot take a censored variable. For its causes, fit InvariantQuantReg with "
            "it as the response."
        )
    if len(set(names)) < max(len(names), 2) or env_columns.intersection(names):
        raise ValueError(
            f"Discovery needs two or more distinct variables besides env; got {listing(names)}."
        )
    check_design_size(len(frame), dict.fromkeys(map(str, names), 1))
    rows = np.arange(len(frame))
    columns = [Value(table.column(frame, name), rows < 0) for name in names]
    values = np.column_stack(
        [
            numbers(column, rows, "The variable", str(name))
            for name, column in zip(names, columns, strict=True)
        ]
    )
    complete = ~np.isnan(values).any(axis=1) & labels.notna().to_numpy()
    if not complete.all():
        incomplete = [
            n for n, column in zip(names, values.T, strict=True) if np.isnan(column).any()
        ]
        where = f"values are missing in {listing(incomplete or [labels.name])}"
        if not complete.any():
            raise ValueError(
                f"No row is usable: {where}. Pass variables= without the empty columns."
            )
        warn(f"{int((~complete).sum())} rows are dropped, as {where}.", DataWarning)
    env_labels, codes = environments.code_environments(labels, np.flatnonzero(complete))
    check_environment_count(
        f"env {labels.name!r}", len(env_labels), min(len(names), most_columns(int(complete.sum())))
    )
    values = values[complete]
    if constant := [names[j] for j in np.flatnonzero(np.ptp(values, axis=0) == 0)]:
        raise ValueError(
            f"These variables are constant: {listing(constant)}. Pass variables= without them."
        )
    return CompleteCases(values, codes, names, env_labels)
