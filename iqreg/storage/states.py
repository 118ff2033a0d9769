"""The whole state of a saved fit, quantile process or effect."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import pandas as pd

from iqreg._typing import Floats
from iqreg.design.design import Design
from iqreg.estimators.record import Record
from iqreg.storage.archive import NewerFormatError, PathLike, State, damaged, read, seal, unseal
from iqreg.storage.designs import read_design, write_design
from iqreg.storage.records import read_record, write_record

FIT, PROCESS, EFFECT = "fit", "process", "effect"
T = TypeVar("T")
# Spelt out, so that renaming a field changes no file.
_EFFECT_KEYS = ("treatment", "levels", "adjusters", "alpha", "trait", "arms", "step", "warnings")
_EFFECT_TABLES = ("table", "tests", "sites", "by")
_DATA_KEYS = (
    "response",
    "terms",
    "n_rows",
    "n_env",
    "n_clusters",
    "n_missing",
    "n_weightless",
    "env_intercepts",
)


class Saved(NamedTuple):
    kind: str
    design: Design
    records: Sequence[Record]
    extra: Floats | None  # the instruments of KS-IQR's further moments


def to_state(saved: Saved) -> State:
    fits = [write_record(record) for record in saved.records]
    content = {"fit": fits[0]} if saved.kind == FIT else {"fits": fits}
    return seal(saved.kind, {"design": write_design(saved.design), **content, "extra": saved.extra})


def from_state(state: State) -> Saved:
    content, kind = unseal(state), state["kind"]
    if kind not in (FIT, PROCESS):
        raise NewerFormatError(
            f"This file holds a {kind!r}, which needs a newer iqreg; upgrade it."
        )
    fits = [content["fit"]] if kind == FIT else content["fits"]
    records = [read_record(fit) for fit in fits]
    return Saved(kind, read_design(content["design"]), records, content["extra"])


def _write_table(table: pd.DataFrame) -> State:
    return {"index": table.index, "columns": {name: table[name].to_numpy() for name in table}}


def write_effect(fields: State) -> State:
    tables = {
        key: None if fields[key] is None else _write_table(fields[key]) for key in _EFFECT_TABLES
    }
    data = {key: fields["data"][key] for key in _DATA_KEYS}
    return seal(EFFECT, {key: fields[key] for key in _EFFECT_KEYS} | tables | {"data": data})


def read_effect(state: State) -> State:
    content = unseal(state)
    tables = {
        key: (t := content[key]) and pd.DataFrame(t["columns"], t["index"])
        for key in _EFFECT_TABLES
    }
    return {key: content[key] for key in (*_EFFECT_KEYS, "data")} | tables


def from_file(path: PathLike, restore: Callable[[State], T]) -> T:
    state = read(path)
    try:
        return restore(state)
    except NewerFormatError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path) from error
