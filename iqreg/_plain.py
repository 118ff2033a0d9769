"""Values as builtins and NumPy arrays only, so that they outlive upgrades of pandas.

Anything else becomes a dict whose "$" entry names its kind.
"""

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_SCALARS = (bool, int, float, str, type(None))


def is_plain(value: Any) -> bool:
    """Whether `pack` keeps the value whole."""
    try:
        pack(value, strict=True)
    except TypeError:
        return False
    return True


def _zone(value: Any) -> str | None:
    """The name of a time zone, or None if it has none that pandas could read back."""
    name = getattr(value.tzinfo, "key", getattr(value.tzinfo, "zone", None))
    return name if isinstance(name, str) else None


def _pack_index(index: pd.Index, strict: bool) -> list[Any]:
    if isinstance(index, pd.RangeIndex):
        return ["range index", index.start, index.stop, index.step, pack(index.name)]
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        return ["multi index", pack(levels, strict)]
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = _zone(index) or (index[0].strftime("%z") if len(index) else "UTC")
        return ["zoned index", pack(index.tz_convert(None)), zone]
    native = isinstance(index.dtype, np.dtype) and index.dtype != object
    return ["index", pack(index.to_numpy() if native else list(index), strict), pack(index.name)]


def _tagged(value: Any, strict: bool) -> list[Any]:
    if isinstance(value, dict):
        return ["dict", pack([list(item) for item in value.items()], strict)]
    for kind in (tuple, frozenset, set):
        if isinstance(value, kind):
            return [kind.__name__, pack(list(value), strict)]
    if isinstance(value, np.ndarray):
        return ["objects", pack(list(value.ravel()), strict), list(value.shape)]
    if isinstance(value, pd.Index):
        return _pack_index(value, strict)
    if isinstance(value, pd.Series):
        return ["series", pack(value.to_numpy(), strict), pack(value.index, strict)]
    if value is pd.NaT or value is pd.NA:
        return ["missing"]
    if isinstance(value, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return ["timestamp", stamp.isoformat(), _zone(stamp)]
    if isinstance(value, datetime.date | datetime.time):
        return [type(value).__name__, value.isoformat()]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return ["timedelta", pd.Timedelta(value).value]
    if isinstance(value, pd.Period):
        return ["period", str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return ["interval", pack(value.left), pack(value.right), value.closed]
    if isinstance(value, decimal.Decimal):
        return ["decimal", str(value)]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if strict:
        raise TypeError(f"{type(value).__name__} is not plain data")
    return ["text", str(value)]  # a label of an unknown class keeps its spelling


def pack(value: Any, strict: bool = False) -> Any:
    """Nested dicts with text keys, lists, scalars and arrays without objects."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return np.asarray(value)
    if isinstance(value, list):
        return [pack(item, strict) for item in value]
    if isinstance(value, dict) and all(type(key) is str and key != "$" for key in value):
        return {key: pack(item, strict) for key, item in value.items()}
    return {"$": _tagged(value, strict)}


def _objects(items: list[Any], shape: list[int]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


_READERS: dict[str, Callable[..., Any]] = {
    "dict": dict,
    "tuple": tuple,
    "frozenset": frozenset,
    "set": set,
    "objects": _objects,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi index": pd.MultiIndex.from_arrays,
    "zoned index": lambda index, zone: index.tz_localize("UTC").tz_convert(zone),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "series": pd.Series,
    "missing": lambda: np.nan,
    "timestamp": lambda text, zone: pd.Timestamp(text, tz=zone),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda text, freq: pd.Period(text, freq=freq),
    "interval": pd.Interval,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "text": str,
}


def unpack(value: Any) -> Any:
    """The inverse of `pack`."""
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" in value:
        kind, *arguments = value["$"]
        return _READERS[kind](*unpack(arguments))
    return {key: unpack(item) for key, item in value.items()}
