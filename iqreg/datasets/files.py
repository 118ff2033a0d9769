"""Reading a known table from a text file, however it was saved."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from iqreg._validation import listing
from iqreg.design.text_checks import normalise_label

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = ",;\t| "
_TITLE_LINES = 50
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}
_VALUE = re.compile(r"[+−-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?|#\S+|n/?a|nan|null", re.IGNORECASE)
# A number can be read with either decimal mark if its only mark has three digits after it.
_NUMBER = {
    point: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    rf"(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"
    for point, group in (".,", ",.")
}


def _text(raw: bytes, file: str) -> str:
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        if encoding := next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None):
            return raw.decode(encoding)
        if raw[:200].count(0) > len(raw[:200]) / 3:  # UTF-16 with no mark
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise ValueError(f"{file} is truncated or damaged ({error}); get another copy.") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{file} is a spreadsheet or an archive, not text; save it as CSV.")
    try:
        return raw.decode()
    except UnicodeError:  # names and numbers are ASCII in any code page, but for a hard space
        return raw.replace(b"\xa0", b" ").decode("ascii", "replace")


def _is_comment(cells: Sequence[str], width: int) -> bool:
    """A row of data can start with # too: with a label, or a spreadsheet's error."""
    if not cells[0].startswith("#"):
        return False
    values = sum(bool(_VALUE.fullmatch(cell.strip())) for cell in cells[1:])
    return values < (1 if len(cells) == width else width / 2)


def _cells(text: str, names: Sequence[str], file: str) -> pd.DataFrame:
    """The named columns as text, indexed by line number, from the first line that has them all."""
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    wanted = [normalise_label(n) for n in names]
    start, separator, header = 0, ",", list[str]()
    for i, line in enumerate(lines[:_TITLE_LINES]):
        for mark in _SEPARATORS:
            cells = [
                normalise_label(cell)
                for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
            ]
            if len(set(wanted) & set(cells)) > len(set(wanted) & set(header)):
                start, separator, header = i, mark, cells
    if absent := [name for name in names if normalise_label(name) not in header]:
        raise ValueError(
            f"{file} has no column {listing(absent)}. It needs a header line with "
            f"{listing(names, 20)}."
        )
    if twice := [name for name in names if header.count(normalise_label(name)) > 1]:
        raise ValueError(f"{file} has several columns named {listing(twice)}; keep one of each.")
    places, rows = [header.index(name) for name in wanted], {}
    reader = csv.reader(lines[start + 1 :], delimiter=separator, skipinitialspace=True)
    for cells in reader:
        number = start + 1 + reader.line_num
        if not "".join(cells).strip() or _is_comment(cells, len(header)):
            continue
        if len(cells) <= max(places) or "".join(cells[len(header) :]).strip():
            raise ValueError(
                f"Line {number} of {file} has {len(cells)} values, and its header {len(header)}. "
                "Remove the line if it is not data, or save the file with quoted values."
            )
        rows[number] = [cells[place] for place in places]
    if not rows:
        raise ValueError(f"{file} has a header but no rows; get another copy.")
    table = pd.DataFrame(list(rows.values()), list(rows), list(names), object)
    return table.apply(lambda column: column.str.replace(r"\s+", " ", regex=True).str.strip())


def _numbers(table: pd.DataFrame, file: str) -> pd.DataFrame:
    cells = table.stack().str.replace("−", "-")
    cells = cells[~cells.str.lower().isin(_MISSING)]
    fits = {
        point: cells.str.fullmatch(pattern).to_numpy(bool) for point, pattern in _NUMBER.items()
    }
    point = max(fits, key=lambda mark: fits[mark].sum())
    if not fits[point].all():
        (line, name), value = next(iter(cells[~fits[point]].items()))
        raise ValueError(
            f"In {file}, column {name!r} must be numeric, but line {line} has {value!r}. "
            "Correct it, or leave the cell empty."
        )
    if fits[","].all() and fits["."].all() and len(unsure := cells[cells.str.contains(",")]):
        raise ValueError(
            f"In {file}, the comma in {unsure.iloc[0]!r} on line {unsure.index[0][0]} could mark "
            "decimals or thousands. Save the file without thousands separators, with decimal "
            "points."
        )
    plain = cells.str.replace(f"[^\\deE+{re.escape(point)}-]", "", regex=True).str.replace(",", ".")
    return plain.astype(np.float64).unstack().reindex(index=table.index, columns=table.columns)


def read_table(
    raw: bytes, file: str, numeric: Sequence[str], label: str | None = None
) -> pd.DataFrame:
    """The ``numeric`` columns of a file's content, and then its column of labels."""
    table = _cells(_text(raw, file), [*numeric, *filter(None, [label])], file)
    out = _numbers(table[list(numeric)], file)
    if label is not None:
        if lines := list(table.index[table[label].str.contains("\ufffd")]):
            raise ValueError(
                f"In {file}, the {label} on line {lines[0]} is in an unknown code page. Save the "
                "file as UTF-8."
            )
        out[label] = [text or None for text in table[label]]
    return out.reset_index(drop=True)
