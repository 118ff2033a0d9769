"""Recognising dates, whatever their type or spelling."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-zä]*\.?"
_DAY, _YEAR, _GAP = r"\d{1,2}(?:st|nd|rd|th|\.)?", r"(?:\d{4}|\d{2})", r"[-/., ]{0,2}"
_NUMERIC = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?\d{2,4}"
_FORMS = (
    r"\d{4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,2}日?",
    _NUMERIC,
    f"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
    f"{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
    rf"\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}",
    r"\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}",
    r"\d{8}(?=T\d)",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATE = re.compile(rf"\s*{_WEEKDAY}(?:{'|'.join(_FORMS)})(?:[ T:,].*)?\s*", re.IGNORECASE)
_TYPES = (datetime.date, np.datetime64, pd.Period)


def looks_like_date(label: object) -> bool:
    return isinstance(label, _TYPES) or (isinstance(label, str) and bool(_DATE.fullmatch(label)))


def instant(label: Any) -> Any:
    """The local time that a label stands for; None if it is no date, or is ambiguous."""
    if isinstance(label, tuple):
        parts = tuple(instant(part) or part for part in label)
        return parts if any(map(looks_like_date, label)) else None
    if not looks_like_date(label):
        return None
    if isinstance(label, str):
        day_month = re.match(_NUMERIC, label.strip())
        if day_month:
            first, second = int(day_month[1]), int(day_month[2])
            if first != second and max(first, second) <= 12:
                return None
        label = re.sub(r"(?<=\d{4}):", " ", re.sub("[年月]", "-", label).replace("日", ""))
    try:
        with warnings.catch_warnings(action="ignore"):
            time = label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)
            return time.tz_localize(None)
    except (ValueError, OverflowError):
        return None
