"""The whole state of a saved fit or process."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from iqreg._typing import Floats
from iqreg.design.design import Design
from iqreg.estimators.record import Record
from iqreg.storage.archive import NewerFormatError, PathLike, damaged, read, seal, unseal
from iqreg.storage.designs import read_design, write_design
from iqreg.storage.records import read_record, write_record

FIT, PROCESS = "fit", "process"
T = TypeVar("T")


class Saved(NamedTuple):
    kind: str
    design: Design
    records: Sequence[Record]
    extra: Floats | None  # the instruments of KS-IQR's further moments


def to_state(saved: Saved) -> dict[str, Any]:
    fits = [write_record(record) for record in saved.records]
    content = {"fit": fits[0]} if saved.kind == FIT else {"fits": fits}
    return seal(saved.kind, {"design": write_design(saved.design), **content, "extra": saved.extra})


def from_state(state: dict[str, Any]) -> Saved:
    content, kind = unseal(state), state["kind"]
    if kind not in (FIT, PROCESS):
        raise NewerFormatError(
            f"This file holds a {kind!r}, which needs a newer iqreg; upgrade it."
        )
    fits = [content["fit"]] if kind == FIT else content["fits"]
    records = [read_record(fit) for fit in fits]
    return Saved(kind, read_design(content["design"]), records, content["extra"])


def from_file(path: PathLike, restore: Callable[[dict[str, Any]], T]) -> T:
    state = read(path)
    try:
        return restore(state)
    except NewerFormatError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path) from error
