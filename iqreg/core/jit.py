"""The compiler settings of the numerical core, and when it is worth compiling.

Compiling takes far longer than an everyday fit. So a function runs uncompiled until it has
cost this process about what compiling it would, unless its machine code is already on disk. The
cost is counted in operations, never timed, so a script switches at the same call on every run.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted

from iqreg._parallel import announce

# The module signal wraps this one's results in enums, which costs more than a small solve.
signal: Any = sys.modules.get("_signal") or import_module("signal")

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets reductions vectorise. The "no NaN" and "no infinity" flags stay
# off, because the line search has to recognise a step that overflowed.
OPTIONS: Any = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

_BUDGET = 2 * 10**9  # operations of about two nanoseconds, before a function is compiled
_PER_CALL, _PER_ENTRY = 5000, 300  # the latter for each array entry that Python loops over
_NO_ARRAY = (None, bool, float, tuple[float, float])
_thread = threading.local()
_lock = threading.Lock()


def count_work(operations: float) -> int:
    """Add to this thread's count of uncompiled operations, and return the count."""
    _thread.work = getattr(_thread, "work", 0) + int(operations)
    return int(_thread.work)


def _entries(values: tuple[Any, ...]) -> int:
    """In the arrays among some arguments, and in their tuples other than the rows' `Data`."""
    arrays = sum(value.size for value in values if isinstance(value, np.ndarray))
    tuples = (value for value in values if isinstance(value, tuple) and not hasattr(value, "x"))
    return arrays + sum(map(_entries, tuples))


def _digest() -> str:
    """A hash of the source of the whole core."""
    sources = (file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


_DIGEST = _digest()


class _Notice(event.Listener):
    """Announces it if one function has to be compiled, rather than read from the cache."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            announce("iqreg is compiling its numerical core. This takes up to half a minute, once.")

    def on_end(self, ended: Any) -> None:
        pass


class _Helper:
    """Compiled code calls its machine code, and Python its source."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.dispatcher)

    def __call__(self, *args: Any) -> Any:
        return self.dispatcher.py_func(*args)


class _Entry(_Helper):
    """A compiled function that holds Ctrl-C back until it has returned.

    Numba runs Python code to hand back an array. An interrupt there would come out as a
    SystemError, and one during compilation can be lost.
    """

    def __init__(self, dispatcher: Any, uncompiled: Callable[..., Any] | None = None) -> None:
        super().__init__(dispatcher)
        self.uncompiled, self._work = uncompiled, 0
        self._plain = dispatcher.py_func.__annotations__.get("return") in _NO_ARRAY

    @cached_property
    def _on_disk(self) -> bool:
        folder, name = self.dispatcher.stats.cache_path, self.dispatcher.py_func.__qualname__
        python = "py{}{}".format(*sys.version_info)
        return bool(folder) and any(Path(folder).glob(f"*.{name}-*.{python}*.nbi"))

    def current(self) -> Callable[..., Any]:
        """The form that a call would take now."""
        if self.dispatcher.overloads:
            return self._uninterrupted
        asked = os.environ.get("IQREG_COMPILE", "") not in ("", "0")
        if self.uncompiled is None or asked or self._on_disk or self._work > _BUDGET:
            return self._compiling
        return self._counted

    def __call__(self, *args: Any) -> Any:
        return self.current()(*args)

    def _counted(self, *args: Any) -> Any:
        assert self.uncompiled is not None
        before, in_python = count_work(0), self.uncompiled is self.dispatcher.py_func
        with np.errstate(all="ignore"):
            result = self.uncompiled(*args)
        after = count_work(_PER_CALL + (_PER_ENTRY * _entries(args) if in_python else 0))
        with _lock:
            self._work += after - before
        return result

    def _compiling(self, *args: Any) -> Any:
        # Numba's listeners are the whole process's, so ours is there for the first call only.
        with event.install_listener("numba:compile", _Notice(self.dispatcher)):
            return self._uninterrupted(*args)

    def _uninterrupted(self, *args: Any) -> Any:
        safe = self._plain and self.dispatcher.overloads
        if safe or threading.current_thread() is not threading.main_thread():
            return self.dispatcher(*args)
        if not callable(handler := signal.getsignal(signal.SIGINT)):
            return self.dispatcher(*args)
        held: list[tuple[Any, ...]] = []
        signal.signal(signal.SIGINT, lambda *received: held.append(received))
        try:
            return self.dispatcher(*args)
        finally:
            signal.signal(signal.SIGINT, handler)
            if held:
                handler(*held[0])


def compiled(function: F, uncompiled: Callable[..., Any] | None = None) -> F:
    """Compile an entry point: it releases the GIL and is cached on disk.

    Numba caches beside the source, or in the user's cache folder if the install is
    read-only. If neither can be written, each process compiles for itself.

    Numba checks only the function's own file for changes, although the machine code holds
    all that the function calls. Its cache files are named after the qualified name, so
    the digest there ties them to all of the core.
    """
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:
        dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    if folder := getattr(getattr(dispatcher, "stats", None), "cache_path", None):
        _remove_stale(folder)
    return cast(F, _Entry(dispatcher, uncompiled)) if is_jitted(dispatcher) else function


def current_form(function: F) -> F:
    """A function's present form, for calls from threads, whose order must not decide a switch."""
    return cast(F, function.current()) if isinstance(function, _Entry) else function


def compiled_later(function: F) -> F:
    """For loops over a few columns, which Python can run itself until compiling pays."""
    return compiled(function, function)


def compiled_or(uncompiled: Callable[..., Any]) -> Callable[[F], F]:
    """For loops over rows, with a version in NumPy that serves until compiling pays."""
    return partial(compiled, uncompiled=uncompiled)


@cache
def _remove_stale(folder: str) -> None:
    """Delete the machine code of other versions. Numba gives each source folder its own."""
    for file in Path(folder).glob("*.nb[ci]"):
        if _DIGEST not in file.name:
            with suppress(OSError):
                file.unlink()


def internal(function: F) -> F:
    """A helper that is compiled only as part of its callers; it needs no Python wrapper."""
    dispatcher = numba.njit(**{**OPTIONS, "no_cpython_wrapper": True})(function)
    return cast(F, _Helper(dispatcher)) if is_jitted(dispatcher) else function
