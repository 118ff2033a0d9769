"""The container of saved results.

A file is a zip archive of ``state.json`` and one ``.npy`` member per array. Pickles hold
the same state.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from iqreg._plain import pack, unpack
from iqreg.storage.migrations import FORMAT, migrate

PathLike = str | os.PathLike[str]
State = dict[str, Any]


class Keys:
    """The saved keys of one class. They are spelt out, so that no renamed field changes a file."""

    def __init__(self, same: str, **renamed: str) -> None:
        """``same`` lists the keys that are their field's name; the others are key="field"."""
        self._fields = {key: key for key in same.split()} | renamed

    def write(self, value: object) -> State:
        return {key: getattr(value, field) for key, field in self._fields.items()}

    def read(self, state: State) -> State:
        """By field."""
        return {field: state[key] for key, field in self._fields.items()}


class NewerFormatError(ValueError):
    """The file is sound, but this release cannot read it."""


def seal(kind: str, content: State) -> State:
    """The versioned state, in builtins and NumPy arrays only."""
    return {"iqreg_format": FORMAT, "kind": kind, "content": pack(content)}


def unseal(state: State) -> State:
    """The content of a state, brought up to the present format."""
    if state["iqreg_format"] > FORMAT:
        raise NewerFormatError(
            f"This result was saved by a newer iqreg, in format {state['iqreg_format']}; this "
            f"release reads formats up to {FORMAT}. Upgrade iqreg to open it."
        )
    return migrate(unpack(state["content"]), state["iqreg_format"])


def _inherit_permissions(old: Path, new: Path) -> None:
    if not old.exists():
        return
    if hasattr(os, "chown"):
        status = old.stat()
        for owner in (-1, status.st_uid):  # anyone may keep the group, and only root the owner
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
    shutil.copymode(old, new)


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write beside the target and then rename, so that a failure leaves the old file."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder; add a file name.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            _inherit_permissions(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write(state: State, path: PathLike) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def store(array: Any) -> dict[str, str]:
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {"$": name}

        archive.writestr("state.json", json.dumps(state, default=store), zipfile.ZIP_DEFLATED)


def damaged(path: PathLike) -> ValueError:
    return ValueError(
        f"{path} is not a result saved by iqreg, or it is truncated or damaged. Restore it from a "
        "copy, or fit and save again. Open a pickle with pickle.load."
    )


def read(path: PathLike) -> State:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:

                def fetch(item: State) -> Any:
                    if not isinstance(item.get("$"), str):
                        return item
                    # A member's checksum is verified only once it has been read to the end.
                    return np.lib.format.read_array(
                        io.BytesIO(archive.read(item["$"])), allow_pickle=False
                    )

                state = json.loads(archive.read("state.json"), object_hook=fetch)
                return {
                    "iqreg_format": int(state["iqreg_format"]),
                    "kind": state["kind"],
                    "content": state["content"],
                }
        except Exception as error:  # damage can surface as nearly any error of zipfile's
            raise damaged(path) from error
