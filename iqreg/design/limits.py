"""Refusing, before any large allocation, a problem that cannot fit in memory."""

import os
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

MAX_COLUMNS = 10_001  # 10,000 predictors and an intercept
_GIB = 2**30


@cache
def memory() -> int:
    """Bytes of memory in the machine or its container; 64 GiB where that is unknown."""
    total = 64 * _GIB
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check_design_size(n_rows: int, widths: Mapping[str, int]) -> None:
    """``widths`` gives the number of columns of each term."""
    n_columns = sum(widths.values())
    size = 8 * n_rows * n_columns
    if n_columns > MAX_COLUMNS or size > memory() / 2:
        widest = max(widths, key=widths.__getitem__)
        culprit = f" {widest} alone makes {widths[widest]:,}." if widths[widest] > 1 else ""
        raise ValueError(
            f"The design is too large: {n_rows:,} rows by {n_columns:,} columns need "
            f"{size / _GIB:.1f} GiB.{culprit} The limits are {MAX_COLUMNS:,} columns and half of "
            f"the memory ({memory() / 2 / _GIB:.1f} GiB). Merge levels, drop terms or sample rows."
        )


def check_environment_count(name: str, n_env: int, n_columns: int) -> None:
    size = 8 * 20 * n_env * (n_columns + 2) ** 2  # the square matrices of one environment
    if size > memory() / 2:
        raise ValueError(
            f"{name} makes too many environments: {n_env:,} of them with {n_columns:,} columns "
            f"need {size / _GIB:.1f} GiB, over half of the memory. Merge some, or drop terms."
        )
