"""The compiler settings of the numerical core."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets reductions vectorise. The "no NaN" and "no infinity" flags stay
# off, because the line search has to recognise a step that overflowed.
OPTIONS: Any = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def compiled(function: F) -> F:
    """Compile an entry point: it releases the GIL and is cached on disk.

    Numba caches beside the source, or in the user's cache folder if the install is
    read-only. If neither can be written, each process compiles for itself.
    """
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(nogil=True, **OPTIONS)(function))


def internal(function: F) -> F:
    """Compile a helper that only compiled code may call; it needs no Python wrapper."""
    return cast(F, numba.njit(**{**OPTIONS, "no_cpython_wrapper": True})(function))
