"""Environment labels and weights."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints
from iqreg._validation import listing, positive, suggestion
from iqreg.design import table
from iqreg.design.dates import instant, looks_like_date
from iqreg.design.encoding import codes_of, sorted_labels
from iqreg.design.text_checks import check_labels, normalise_label
from iqreg.exceptions import DataWarning, warn


def named_columns(frame: pd.DataFrame, argument: Any) -> list[Hashable]:
    """The columns that an argument names; none if it holds the values themselves."""
    if isinstance(argument, str | int):
        return [argument]
    if (
        not isinstance(argument, list | tuple)
        or len(argument) > frame.shape[1] + frame.index.nlevels
    ):
        return []
    names = all(isinstance(item, str) for item in argument)
    known = names and len(set(argument) & {*frame.columns, *frame.index.names}) == len(argument)
    return list(argument) if known or (names and len(argument) != len(frame)) else []


def read_labels(frame: pd.DataFrame, argument: Any, name: str, labels: bool = True) -> pd.Series:
    """One label per row from a column, several columns (as tuples) or an array."""
    if names := named_columns(frame, argument):
        parts = [table.column(frame, column, labels=labels) for column in names]
    elif getattr(argument, "ndim", 1) == 2:
        given = pd.DataFrame(argument)
        indexed = isinstance(argument, pd.DataFrame)
        parts = [
            table.per_row(
                values if indexed else values.to_numpy(), frame.index, name, labels=labels
            )
            for _, values in given.items()
        ]
    else:
        parts = [table.per_row(argument, frame.index, name, labels=labels)]
    for part in parts if labels else ():
        if part.dtype == np.float64 and part.abs().max() > table.EXACT:
            warn(
                f"{name} {part.name!r} holds numbers too large for floats to keep apart, so "
                "labels may have merged. Read the column as text, or with dtype='Int64'.",
                DataWarning,
            )
    if len(parts) == 1:
        return parts[0]
    tuples = pd.Series(list(zip(*parts, strict=True)), name=", ".join(str(p.name) for p in parts))
    return tuples.mask(np.any([part.isna() for part in parts], axis=0))


def code_environments(
    labels: pd.Series, rows: Ints, one_will_do: bool = False
) -> tuple[list[Any], Ints]:
    """The environments that have usable rows, and each such row's position among them."""
    used, name = labels.iloc[rows], str(labels.name)
    distinct = used.nunique()
    fractional = used.dtype == np.float64 and bool((used % 1 != 0).any())
    # Pairs that have lost some of their members still have 1.5 rows each.
    if distinct > max(2, len(used) / (10 if fractional and distinct > 20 else 1.5)):
        raise ValueError(
            f"env {name!r} has {distinct:,} different values in {len(used):,} rows, so it looks "
            "continuous or like an identifier. Environments are a few large groups: bin it, for "
            "example with pd.qcut, or name another column."
        )
    kept = sorted_labels(used)
    present = kept if len(rows) == len(labels) else sorted_labels(labels.dropna())
    if len(present) > len(kept):
        emptied = [label for label in present if label not in set(kept)]
        warn(
            f"Environment {listing(emptied)} of {name!r} has no usable row, so the fit uses "
            f"the other {len(kept)}. Check its missing values and weights.",
            DataWarning,
        )
    if len(kept) < 2:
        said = f"env {name!r} has only one environment in the rows used, {listing(kept)}."
        if not one_will_do:
            raise ValueError(f"{said} This method compares at least two.")
        warn(
            f"{said} So this is plain quantile regression, and invariance is not tested. If that "
            "is meant, leave env out.",
            DataWarning,
        )
    check_labels(name, kept)
    return kept, codes_of(used, kept)


def check_sizes(name: str, labels: Sequence[Any], sizes: Ints, n_columns: int) -> None:
    if small := [label for label, n in zip(labels, sizes, strict=True) if n <= n_columns]:
        warn(
            f"Environment {listing(small)} of {name!r} has no more rows than the design has "
            f"columns ({n_columns}), so it says little about invariance and the test is weak. "
            "Merge it with another or leave it out.",
            DataWarning,
        )


def environment_weights(choice: Any, labels: Sequence[Any], totals: Floats) -> Floats:
    """Weights that sum to 1; ``totals`` is each environment's total row weight."""
    if isinstance(choice, str) and choice in ("size", "equal"):
        weights = totals if choice == "size" else np.ones(len(labels))
    elif isinstance(choice, Mapping | pd.Series):
        keys, values = zip(*choice.items(), strict=True) if len(choice) else ((), ())
        codes = codes_of(pd.Series(list(keys), dtype=object), labels)
        given = {
            labels[c] if c >= 0 else key: value
            for c, key, value in zip(codes, keys, values, strict=True)
        }
        if absent := [label for label in labels if label not in given]:
            raise ValueError(
                f"env_weights has no weight for environment {listing(absent)}."
                f"{suggestion(absent[0], given)} It needs one for each of {listing(labels)}."
            )
        weights = np.array([positive(f"env_weights[{k!r}]", given[k]) for k in labels])
    else:
        raise ValueError(
            "env_weights must be 'size', 'equal' or a mapping from label to weight; "
            f"got {choice!r}."
        )
    return weights / weights.sum()


def match_environments(values: pd.Series, labels: Sequence[Any]) -> Ints:
    """Positions of new rows' environments among the fitted ones; -1 for any other."""
    codes = codes_of(values, labels)
    known = {normalise_label(label): label for label in labels}
    dated = any(map(looks_like_date, labels[:5]))
    for label in values[codes < 0].dropna().unique():
        if dated and looks_like_date(label) and instant(label) is None:
            warn(
                f"Environment {label!r} is treated as new, as its day and month cannot be told "
                "apart. Convert the column with pd.to_datetime(..., format=...).",
                DataWarning,
            )
            break
        if normalise_label(label) in known:
            warn(
                f"Environment {label!r} is treated as new, although the model was fitted on "
                f"{known[normalise_label(label)]!r}. If they are the same, spell them alike.",
                DataWarning,
            )
            break
    return codes


def find_environments(given: Any, labels: Sequence[Any], argument: str) -> tuple[int, ...]:
    """The positions of one label, or of a list of them."""
    single = not pd.api.types.is_list_like(given) or (isinstance(given, tuple) and given in labels)
    wanted = pd.Series([given] if single else list(given), dtype=object)
    codes = codes_of(wanted, labels)
    if unknown := list(wanted[codes < 0]):
        raise ValueError(
            f"{argument} names {listing(unknown)}, which is not an environment."
            f"{suggestion(unknown[0], labels)} The environments are {listing(labels, 12)}."
        )
    return tuple(sorted(set(codes.tolist())))
