"""The flow cytometry data of Sachs, Perez, Pe'er, Lauffenburger and Nolan (2005)."""

import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from iqreg._validation import listing
from iqreg.datasets.files import read_table
from iqreg.exceptions import DataWarning, warn

URL = "https://zenodo.org/records/7681811/files/sachs.zip"
KNOWN_HASH = "md5:d50ccd7f88bb3705bcf6eda3978bcc41"
PROTEINS = ("RAF", "MEK", "PLCg", "PIP2", "PIP3", "ERK", "AKT", "PKA", "PKC", "P38", "JNK")
# The measured conditions. The archive's cd3cd28icam2_* files are simulated.
CONDITIONS = (
    "cd3cd28",
    "cd3cd28icam2",
    "cd3cd28_aktinhib",
    "cd3cd28_g0076",
    "cd3cd28_psitect",
    "cd3cd28_u0126",
    "cd3cd28_ly",
    "pma",
    "b2camp",
)


def load_sachs(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Eleven proteins in 7,466 cells under nine conditions.

    The data are from Science 308:523, and are shared under CC BY 4.0 as Zenodo record
    7681811.

    Parameters
    ----------
    path : str or path-like, optional
        The archive ``sachs.zip``, a folder of its files, or one CSV file with a
        ``condition`` column. By default the archive is downloaded once, checked against
        its hash, and kept in the user's cache folder, or in ``IQREG_CACHE`` if that is set.

    Returns
    -------
    DataFrame
        A column per protein, on the raw scale, and ``condition``.
    """
    source = _download() if path is None else Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(
            f"{source} does not exist. Pass sachs.zip, its folder, or a CSV file."
        )
    if source.is_dir():
        files = {file.as_posix(): file for file in sorted(source.rglob("*"))}
        return _combine(source, files, Path.read_bytes)
    if source.suffix.lower() != ".zip" and not zipfile.is_zipfile(source):
        return read_table(source.read_bytes(), source.name, PROTEINS, "condition")
    try:
        with zipfile.ZipFile(source) as archive:
            members = {name: name for name in archive.namelist()}
            return _combine(source, members, archive.read)
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{source} is truncated or damaged; download it again from {URL}."
        ) from error


def _download() -> Path:
    import pooch

    folder = os.environ.get("IQREG_CACHE") or pooch.os_cache("iqreg")
    try:
        return Path(pooch.retrieve(URL, KNOWN_HASH, fname="sachs.zip", path=folder))
    except (OSError, ValueError) as error:  # no connection, or a wrong hash
        raise OSError(
            f"The Sachs data could not be fetched: {error}\nDownload {URL} ({KNOWN_HASH}) some "
            "other way, and call load_sachs('path/to/sachs.zip')."
        ) from error


def _combine(source: Path, files: Mapping[str, Any], read: Callable[[Any], bytes]) -> pd.DataFrame:
    paths = {PurePosixPath(name.lower()): file for name, file in files.items()}
    found = {path.stem: file for path, file in paths.items() if path.suffix == ".csv"}
    parts = [
        read_table(read(found[condition]), f"{condition}.csv", PROTEINS).assign(condition=condition)
        for condition in CONDITIONS
        if condition in found
    ]
    if not parts:
        expected = listing(f"{condition}.csv" for condition in CONDITIONS)
        raise ValueError(f"{source} holds none of the Sachs files, which are named {expected}.")
    if absent := [condition for condition in CONDITIONS if condition not in found]:
        warn(f"{source} has no file for the conditions {listing(absent)}.", DataWarning)
    return pd.concat(parts, ignore_index=True)
