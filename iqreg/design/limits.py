"""Refusing, before any large allocation, a problem that cannot fit in memory."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

MAX_COLUMNS = 10_001  # 10,000 predictors and an intercept
_GIB = 2**30
_BYTES_PER_ROW = 400  # of a table or a list of tasks that is built from Python objects


def _container_limits(root: Path, membership: Path) -> Iterator[int]:
    """Those of the process's control groups and their parents, in either version's layout."""
    folders = {root, root / "memory"}
    with suppress(OSError, ValueError):
        for _, kinds, name in (line.split(":", 2) for line in membership.read_text().splitlines()):
            if not kinds or "memory" in kinds.split(","):
                group = Path(name.lstrip("/"))
                folders |= {root / ("memory" if kinds else "") / p for p in (group, *group.parents)}
    for folder, name in product(folders, ("memory.max", "memory.limit_in_bytes")):
        with suppress(OSError, ValueError):
            yield int((folder / name).read_text())


@cache
def _machine_memory() -> int:
    total = 64 * _GIB  # where it is unknown
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([total, *_container_limits(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


def memory() -> int:
    """Bytes that the machine, its container and the process's own limits allow."""
    try:
        import resource
    except ImportError:  # Windows
        return _machine_memory()
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_machine_memory(), *(limit for limit in limits if limit > 0)])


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


def check_pair_count(n_rows: int, n_columns: int, n_env: int) -> None:
    pairs = n_env * (n_env - 1) // 2
    size = n_columns * (8 * n_rows * (n_env - 1) + _BYTES_PER_ROW * pairs)
    if size > memory() / 2:
        raise ValueError(
            f"{n_env:,} environments make {pairs:,} pairs, whose fits need {size / _GIB:.1f} GiB, "
            "over half of the memory. Merge some, or pass environments='all'."
        )


def check_edge_count(n_columns: int, n_taus: int) -> None:
    if (size := _BYTES_PER_ROW * n_columns**2 * n_taus) > memory() / 2:
        raise ValueError(
            f"{n_columns:,} variables are too many: their candidate edges at {n_taus} quantiles "
            f"need {size / _GIB:.1f} GiB, over half of the memory. Pass fewer variables= or taus=."
        )
