"""The file format of saved results.

A file is a zip archive of ``state.json`` and one ``.npy`` member per array. Pickles hold
the same state. Raise FORMAT, and add a step to _MIGRATIONS, whenever the state changes.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from iqreg._plain import pack, unpack

FORMAT = 1
# _MIGRATIONS[v] turns a state of format v into one of format v + 1.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

PathLike = str | os.PathLike[str]


def seal(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    """The versioned state, in builtins and NumPy arrays only."""
    return {"iqreg_format": FORMAT, "kind": kind, "content": pack(content)}


def unseal(state: dict[str, Any]) -> dict[str, Any]:
    """The content of a state, brought up to the present format."""
    if state["iqreg_format"] > FORMAT:
        raise ValueError(
            f"This result was saved by a newer iqreg, in format {state['iqreg_format']}; this "
            f"release reads formats up to {FORMAT}. Upgrade iqreg to open it."
        )
    for version in range(state["iqreg_format"], FORMAT):
        state = _MIGRATIONS[version](state)
    return dict(unpack(state["content"]))


def write(state: dict[str, Any], path: PathLike) -> None:
    """Write beside the target and then rename, so that a failure leaves the old file."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder; add a file name.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:

                def store(array: Any) -> dict[str, str]:
                    name = f"{len(archive.filelist)}.npy"
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
                    return {"$": name}

                archive.writestr(
                    "state.json", json.dumps(state, default=store), zipfile.ZIP_DEFLATED
                )
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: PathLike) -> dict[str, Any]:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:

                def fetch(item: dict[str, Any]) -> Any:
                    if not isinstance(item.get("$"), str):
                        return item
                    with archive.open(item["$"]) as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                state = json.loads(archive.read("state.json"), object_hook=fetch)
                return {key: state[key] for key in ("iqreg_format", "kind", "content")}
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError) as error:
            raise ValueError(
                f"{path} is not a result saved by iqreg, or it is truncated or damaged. Restore "
                "it from a copy, or fit and save again. Open a pickle with pickle.load."
            ) from error


class Saveable:
    """A result whose pickles and files hold one versioned state."""

    _kind: str

    def _content(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, content: dict[str, Any]) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return seal(self._kind, self._content())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(unseal(state))

    def save(self, path: PathLike) -> None:
        """Write the result to a file that `iqreg.load` opens.

        The file holds the design and the response, so share it as you would the data.
        """
        write(self.__getstate__(), path)
