"""Reading columns from the tables that users bring, without changing them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from iqreg._typing import Bools
from iqreg._validation import listing, suggestion
from iqreg.exceptions import DataWarning, warn

EXACT = 2**53  # up to here, floats hold every integer
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas, Polars or PyArrow table, or of a dict of columns."""
    if isinstance(data, pd.DataFrame):
        _check_alignment(data)
        return data
    if hasattr(data, "to_pandas"):
        try:
            return _with_exact_integers(pd.DataFrame(data.to_pandas()), data)
        except ImportError:  # Polars converts through PyArrow, which may be absent
            data = data.to_dict(as_series=False)
    if isinstance(data, Mapping) and all(types.is_scalar(value) for value in data.values()):
        data = [dict(data)]
    elif isinstance(data, Mapping):
        lengths = {key: len(value) for key, value in data.items() if not types.is_scalar(value)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of {name} must be equally long; got {lengths}.")
        return _with_exact_integers(pd.DataFrame(dict(data)), data)
    elif not (isinstance(data, np.ndarray) and data.dtype.names):
        raise TypeError(
            f"{name} must be a pandas, Polars or PyArrow table, or a dict of columns; "
            f"got {type(data).__name__}."
        )
    return pd.DataFrame(data)


def _with_exact_integers(frame: pd.DataFrame, data: Any) -> pd.DataFrame:
    """Undo pandas' rounding of large integers that stand beside a missing value."""
    for name, values in frame.items():
        if values.dtype == np.float64 and values.hasnans and values.abs().max() > EXACT:
            given = data[name]
            exact = pd.Series(
                given.to_pylist() if hasattr(given, "to_pylist") else list(given),
                frame.index,
                object,
            )
            frame[name] = exact if _has_huge_integers(exact) else values
    return frame


def _check_alignment(frame: pd.DataFrame) -> None:
    """pandas shifts every column of a CSV file whose rows end in a spare separator."""
    indexed = not isinstance(frame.index, pd.RangeIndex) and frame.index.names[0] is None
    if indexed and min(frame.shape) > 1 and len(frame) > 20 and frame.iloc[:, -1].isna().all():
        warn(
            f"The last column, {frame.columns[-1]!r}, is empty and the table has an unnamed "
            "index. If the file's rows end in a separator, every column is shifted by one: "
            "read it with index_col=False.",
            DataWarning,
        )


def not_found(frame: pd.DataFrame, name: object) -> ValueError:
    """The error for a missing column, with the likeliest cause."""
    headers = [str(header) for header in frame.columns]
    hint = suggestion(name, frame.columns)
    for separator in ";\t|":
        if any(separator in header for header in headers) and len(headers) < 3:
            hint = (
                f" The header is still joined by {separator!r}: read the file with "
                f"sep={separator!r}, and with decimal=',' if its numbers have decimal commas."
            )
    if not hint and sum(header.startswith("Unnamed:") for header in headers) > len(headers) / 2:
        hint = " Most columns have no name: if lines precede the header, read with skiprows."
    return ValueError(
        f"The table has no column {name!r}.{hint} Its columns are {listing(frame.columns, 12)}."
    )


def has(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether a column or a level of the index has that name."""
    return name in frame.columns or (name is not None and name in frame.index.names)


def column(frame: pd.DataFrame, name: Hashable, *, labels: bool = False) -> pd.Series:
    if not has(frame, name):
        raise not_found(frame, name)
    if name not in frame.columns:
        return plain(frame.index.get_level_values(name).to_series(), labels)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The table has {values.shape[1]} columns named {name!r}; rename them.")
    return plain(values, labels)


def plain(values: pd.Series, labels: bool = False) -> pd.Series:
    """The column with a NumPy or categorical dtype, NaN where missing, and no index.

    Numbers become 64-bit. Text that is empty or only spaces counts as missing. If the
    values are ``labels``, integers that a float would round stay exact.
    """
    dtype = values.dtype
    array: Any
    if isinstance(dtype, pd.CategoricalDtype):
        blank = [label for label in dtype.categories if _is_blank(label)]
        array = values.array.remove_categories(blank) if blank else values.array
    elif types.is_complex_dtype(dtype):
        raise ValueError(f"Column {values.name!r} is complex; use its real part or its modulus.")
    elif types.is_bool_dtype(dtype) and not values.hasnans:
        array = values.to_numpy(bool)
    elif types.is_integer_dtype(dtype) and not values.hasnans and values.max() < 2**63:
        array = values.to_numpy(np.int64)
    elif labels and dtype.kind in "iuO" and _has_huge_integers(values):
        array = np.array(
            [np.nan if pd.isna(value) else int(value) for value in values.array], object
        )
    elif dtype == np.float64:
        array = values.to_numpy()
    elif types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        array = values.to_numpy(np.float64, na_value=np.nan)
    elif dtype.kind in "mM":
        array = values.array
    else:
        array = _objects(values)
    return pd.Series(array, name=values.name, dtype=array.dtype, copy=False)


def _has_huge_integers(values: pd.Series) -> bool:
    present = values.dropna()
    integer = types.infer_dtype(present, skipna=True) in ("integer", "decimal") and len(present)
    return bool(
        integer
        and max(-int(present.min()), int(present.max())) > EXACT
        and all(v == int(v) for v in present.unique())
    )


def _is_blank(label: object) -> bool:
    return isinstance(label, str) and not label.strip()


def _objects(values: pd.Series) -> Any:
    try:
        codes, labels = pd.factorize(values)
    except TypeError as error:
        raise ValueError(
            f"Column {values.name!r} holds lists or other containers; give each value a column."
        ) from error
    lookup = np.full(len(labels) + 1, np.nan, object)
    for code, label in enumerate(labels):
        lookup[code] = np.nan if _is_blank(label) else label
    kind = types.infer_dtype(lookup[:-1], skipna=True)
    if kind == "integer" and not pd.isna(lookup[:-1]).any() and codes.min(initial=0) >= 0:
        return np.array(lookup[:-1].tolist())[codes]
    return (lookup.astype(np.float64) if kind in _NUMBERS else lookup)[codes]


def per_row(values: Any, index: pd.Index, name: str, *, labels: bool = False) -> pd.Series:
    """One value per row of the table, from an array that the caller passed beside it."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values)
    elif not isinstance(values, pd.Series):
        if getattr(values, "ndim", 1) != 1 or not hasattr(values, "__len__"):
            raise ValueError(f"{name} must hold one value per row, in one dimension.")
        polars_or_arrow = hasattr(values, "to_list") or hasattr(values, "to_pylist")
        if (
            labels
            and (polars_or_arrow or isinstance(values, list | tuple))
            and not hasattr(values, "categories")
        ):
            listed = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
            if _has_huge_integers(exact := pd.Series(listed, dtype=object)):
                values, polars_or_arrow = exact, False
        values = pd.Series(np.asarray(values) if polars_or_arrow else values, copy=False)
    elif len(values) == len(index):
        check_order(values.index, index, name)
    if len(values) != len(index):
        raise ValueError(
            f"{name} has {len(values)} values for {len(index)} rows; pass one value per row."
        )
    return plain(values.rename(name if values.name is None else values.name), labels)


def check_order(given: pd.Index, index: pd.Index, name: str) -> None:
    """Refuse to guess between matching rows by position and by label."""
    if not given.equals(index) and given.isin(index).all() and index.isin(given).all():
        raise ValueError(
            f"{name} has the table's index in another order. Reindex it to match rows by "
            "label, or pass its .to_numpy() to match them by position."
        )


def subset_mask(index: pd.Index, subset: Any) -> Bools:
    """Which rows ``subset`` keeps: it has True or False for each, or labels of the index."""
    if subset is None:
        return np.ones(len(index), bool)
    if not types.is_list_like(subset):
        raise TypeError(
            f"subset must hold True or False per row, such as data['age'] > 18; got {subset!r}."
        )
    if types.infer_dtype(subset, skipna=True) == "boolean":
        mask = per_row(subset, index, "subset").eq(True).to_numpy(bool)
    elif absent := [label for label in subset if label not in index]:
        raise ValueError(f"subset names the row {listing(absent)}, which the table's index lacks.")
    elif len(set(subset)) < len(subset):
        raise ValueError("subset names a row twice. If it is a mask of 0 and 1, pass subset == 1.")
    else:
        mask = np.asarray(index.isin(subset))
    if not mask.any():
        raise ValueError("subset keeps no row; check its condition.")
    return mask
