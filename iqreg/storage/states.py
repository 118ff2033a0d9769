"""The whole state of a saved fit, quantile process, effect or network."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from iqreg._typing import Floats
from iqreg.design.design import Design
from iqreg.estimators.record import Record
from iqreg.storage.archive import Keys, NewerFormatError, State, seal, unseal
from iqreg.storage.designs import read_design, write_design
from iqreg.storage.records import read_record, write_record

FIT, PROCESS, EFFECT, NETWORK = "fit", "process", "effect", "network"
_NETWORK = Keys("variables thresholds orient n_fits logged warnings", call="_call")
_NETWORK_TABLES = ("frequencies", "failures", "links", "coefficients", "disturbed", "conflicts")
_EFFECT = Keys("treatment levels adjusters alpha trait arms step on_mass_point warnings notes call")
_EFFECT_TABLES = ("table", "tests", "sites", "by")
_DATA = Keys(
    "response terms n_rows n_env n_clusters n_missing n_weightless env_intercepts n_left n_right "
    "event"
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


def _write_table(table: pd.DataFrame | None) -> State | None:
    if table is None:
        return None
    return {"index": table.index, "columns": {name: table[name].to_numpy() for name in table}}


def _read_table(state: State | None) -> pd.DataFrame | None:
    if state is None:
        return None
    table = pd.DataFrame(dict(enumerate(state["columns"].values())), state["index"])
    return table.set_axis(pd.Index(list(state["columns"]), tupleize_cols=False), axis=1)


def write_effect(view: Any) -> State:
    tables = {key: _write_table(getattr(view, key)) for key in _EFFECT_TABLES}
    return seal(EFFECT, _EFFECT.write(view) | tables | {"data": _DATA.write(view.data)})


def read_effect(state: State) -> tuple[State, State]:
    """The fields of the view's data, and its others."""
    content = unseal(state)
    tables = {key: _read_table(content[key]) for key in _EFFECT_TABLES}
    return _DATA.read(content["data"]), _EFFECT.read(content) | tables


def write_network(network: Any) -> State:
    tables = {key: _write_table(getattr(network, key)) for key in _NETWORK_TABLES}
    return seal(NETWORK, _NETWORK.write(network) | tables)


def read_network(state: State) -> State:
    """Its fields. Before format 4 a pickle held them as they are, and no arrow had a basis."""
    if "iqreg_format" not in state:
        return state | {"frequencies": state["frequencies"].assign(basis="unchecked")}
    content = unseal(state)
    return _NETWORK.read(content) | {key: _read_table(content[key]) for key in _NETWORK_TABLES}
