"""The keys of a saved effect. They are spelt out, so that renaming a field changes no file."""

from typing import Any

import pandas as pd

from iqreg.storage.archive import seal, unseal

EFFECT = "effect"
State = dict[str, Any]
_PLAIN = ("treatment", "levels", "adjusters", "alpha", "trait", "arms", "step", "warnings")
_TABLES = ("table", "tests", "sites", "by")
_DATA = (
    "response",
    "terms",
    "n_rows",
    "n_env",
    "n_clusters",
    "n_missing",
    "n_weightless",
    "env_intercepts",
)


def _write_table(table: pd.DataFrame) -> State:
    return {"index": table.index, "columns": {name: table[name].to_numpy() for name in table}}


def write_effect(fields: State) -> State:
    tables = {key: None if fields[key] is None else _write_table(fields[key]) for key in _TABLES}
    data = {key: fields["data"][key] for key in _DATA}
    return seal(EFFECT, {key: fields[key] for key in _PLAIN} | tables | {"data": data})


def read_effect(state: State) -> State:
    content = unseal(state)
    tables = {
        key: (t := content[key]) and pd.DataFrame(t["columns"], t["index"]) for key in _TABLES
    }
    return {key: content[key] for key in (*_PLAIN, "data")} | tables
