"""The validated numeric table of complete cases that discovery works on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg._validation import listing
from iqreg.design import environments, table
from iqreg.design.censoring import Censored, Surv
from iqreg.design.encoding import numbers
from iqreg.design.factors import Value
from iqreg.design.limits import check_design_size
from iqreg.exceptions import DataWarning, warn


@dataclass(frozen=True, eq=False)
class CompleteCases:
    values: Floats  # (rows, variables)
    env: Ints  # each row's index into labels
    variables: list[Hashable]
    labels: list[Any]


def _is_censored(variable: Any) -> bool:
    return isinstance(variable, Surv | Censored) or str(variable).startswith(("Surv(", "Censored("))


def read_complete_cases(
    data: Any, env: Any, variables: Sequence[Hashable] | None, standardize: bool
) -> CompleteCases:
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
    values = values[complete]
    if constant := [names[j] for j in np.flatnonzero(np.ptp(values, axis=0) == 0)]:
        raise ValueError(
            f"These variables are constant: {listing(constant)}. Pass variables= without them."
        )
    for e in range(len(env_labels)) if standardize else ():
        part = values[codes == e]
        varies = np.ptp(part, axis=0) > 0
        sd = np.where(varies, part.std(axis=0), 1)
        values[codes == e] = (part - part.mean(axis=0)) * varies / sd
    return CompleteCases(values, codes, names, env_labels)
