"""A disk cache of fits, keyed by a hash of the data, the settings and the package's source."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


@cache
def _source_digest() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _file_for(folder: Path, settings: object, *arrays: np.ndarray) -> Path:
    """The cache file. Its name depends on values only, so it is the same in any process."""
    digest = hashlib.sha256(
        _source_digest() + repr([settings, *(a.shape for a in arrays)]).encode()
    )
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return folder / f"{digest.hexdigest()[:32]}.json"


def _read(file: Path) -> Any:
    """The content, or None if the file is absent or fails its checksum."""
    try:
        check, _, text = file.read_text().partition("\n")
    except (OSError, ValueError):
        return None
    return json.loads(text) if json.dumps(_digest(text)) == check else None


def _write(file: Path, content: Any) -> None:
    text, temporary = json.dumps(content), file.with_name(f"{uuid.uuid4().hex}.tmp")
    temporary.write_text(f"{json.dumps(_digest(text))}\n{text}")
    os.replace(temporary, file)


def get_or_compute(
    folder: Path | None, settings: object, arrays: Sequence[np.ndarray], compute: Callable[[], Any]
) -> Any:
    """What ``compute`` returns, from the cache if there is one. Failures are not cached."""
    if folder is None:
        return compute()
    if (content := _read(file := _file_for(folder, settings, *arrays))) is None:
        content = compute()
        if not any(isinstance(entry, dict) and "error" in entry for entry in content):
            _write(file, content)
    return content
