"""Checks of text columns: numbers or dates stored as text, identifiers and mistyped labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd
from pandas.api import types

from iqreg._validation import listing
from iqreg.design.dates import instant, looks_like_date
from iqreg.exceptions import DataWarning, warn

_NUMBER = re.compile(
    r"[\s'\"=(<>~+\-−$€£¥₹]*(?:[A-Z]{3}\s)?"
    r"(?=[.,]?\d)[\d.,'’\s]+(?:[eE][+-]?\d+)?[\s)%$€£¥₹\"\-]*"
)
_WITH_UNIT = re.compile(r"\s*[+-]?\d[\d.,]*\s*([^\W\d_]{1,4}|°[CF]?)\s*")
_PLACEHOLDERS = {"na", "n/a", "nan", "null", "#n/a", "?", "-", "--", "."}
_MOST_LEVELS = 100
_EXAMINED = 2000


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def misread_reason(name: str, values: pd.Series) -> str | None:
    """Why a column that is not numeric looks like numbers or dates, and what to do."""
    if isinstance(values.dtype, pd.CategoricalDtype) or types.is_numeric_dtype(values.dtype):
        return None
    counts = values.value_counts()
    texts = [str(label) for label in counts.index[:_EXAMINED]]
    kind = types.infer_dtype(values, skipna=True)
    if kind.startswith(("date", "time", "period")) or (
        sum(looks_like_date(text) for text in texts) > len(texts) / 2
    ):
        return (
            f"Column {name!r} holds dates or times, such as {listing(texts[:1])}. Derive a "
            "number from it (days since a start) or a category (the month), or leave it out."
        )
    numeric = [bool(_NUMBER.fullmatch(text)) for text in texts]
    with_units = (
        len(texts) > 12 and sum(bool(_WITH_UNIT.fullmatch(t)) for t in texts) > len(texts) / 2
    )
    shown = counts.to_numpy()[:_EXAMINED]
    if with_units or sum(numeric) > len(texts) / 2 or shown[numeric].sum() > shown.sum() / 2:
        examples = [text for text in texts if not _parses(text)][:3] or texts[:3]
        return (
            f"Column {name!r} holds numbers stored as text, such as {listing(examples)}. "
            "Convert it with pd.to_numeric, or read the file with the right decimal=, "
            "thousands= and na_values=."
        )
    return None


def check_category(name: str, values: pd.Series, n_levels: int) -> None:
    """Refuse to turn a column into dummies, unasked, when it is unlikely to be a category."""
    escape = f" If it really is a category, write C({name})."
    if reason := misread_reason(name, values):
        raise ValueError(reason + escape)
    if n_levels > _MOST_LEVELS or n_levels > max(20, len(values) / 4):
        raise ValueError(
            f"Column {name!r} has {n_levels} different labels in {len(values)} rows, so it looks "
            f"like an identifier. Leave it out (y ~ . - {name}), or pass it as groups." + escape
        )
    counts = values.value_counts()
    if rare := list(counts.index[(counts == 1) & (counts.max() >= 20)]):
        warn(
            f"Column {name!r} has labels that occur in one row only: {listing(rare, 4)}. If they "
            f"are typing errors, correct them; if not, write C({name}).",
            DataWarning,
        )


def require_numbers(role: str, name: str, values: pd.Series) -> None:
    if not types.is_numeric_dtype(values.dtype):
        examples = listing(values.dropna().unique()[:3])
        reason = misread_reason(name, values) or f"It holds labels such as {examples}; convert it."
        raise ValueError(f"{role} {name!r} must be numeric. {reason}")


def normalise_label(label: object) -> str:
    """A label without the differences that typing introduces."""
    words = unicodedata.normalize("NFKC", str(label)).split()
    text = "".join(filter(str.isprintable, " ".join(words))).casefold()
    return text.rstrip(".") or text


def check_labels(name: str, labels: Iterable[object]) -> None:
    """Warn of labels that differ only in case or spacing, or that stand for no value."""
    alike = defaultdict(list)
    for label in labels:
        parts = label if isinstance(label, tuple) else (label,)
        alike[tuple(normalise_label(instant(part) or part) for part in parts)].append(label)
    if clashes := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"Column {name!r} has labels that differ only in case, spacing or form, and they are "
            f"treated as different: {'; '.join(listing(group) for group in clashes[:3])}. If they "
            "are the same, unify them, for example with .str.strip().str.lower().",
            DataWarning,
        )
    if blanks := [group[0] for key, group in alike.items() if _PLACEHOLDERS.intersection(key)]:
        warn(
            f"Column {name!r} has the label {listing(blanks)}, which is treated as a category. "
            "If it marks a missing value, read the file with na_values=.",
            DataWarning,
        )
