"""Progress bars, joblib batches, and the number of threads that one fit may use."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import joblib

T = TypeVar("T")

PROGRESS_DELAY = 2.0  # seconds of silence before a bar appears
_threads: ContextVar[int | None] = ContextVar("threads", default=None)
_LOG_INTERVAL = 60.0  # seconds between updates where they pile up, as in a log file
_bar: ContextVar[Any] = ContextVar("bar", default=None)
_speaking: ContextVar[bool] = ContextVar("speaking", default=False)
_announced: set[str] = set()


def announce(message: str) -> None:
    """Say once why the work stands still, if progress is being shown."""
    if _speaking.get() and message not in _announced:
        _announced.add(message)
        print(message, file=sys.stderr, flush=True)
    if (bar := _bar.get()) is not None:
        bar.delay = float("inf")  # a bar would only show this wait as a slow rate


def check_n_jobs(n_jobs: int | None) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a positive integer, -1 for all cores, or None; got {n_jobs!r}."
        )


def thread_count() -> int:
    """Threads for one pass over the rows: every usable core, unless a worker is asking.

    joblib tells its worker processes their share through the variables read here, and
    worker threads (of joblib or Dask) get one core each.
    """
    cores = int(joblib.cpu_count())
    if (asked := _threads.get()) is not None:
        return max(1, asked if asked > 0 else cores + 1 + asked)
    if threading.current_thread() is not threading.main_thread():
        return 1
    limits = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return max(1, min([cores, *(int(text) for text in limits if text.isdigit())]))


@contextmanager
def thread_limit(n_jobs: int | None) -> Iterator[None]:
    """Set the threads of the enclosed work; None leaves the choice as it is."""
    check_n_jobs(n_jobs)
    token = _threads.set(_threads.get() if n_jobs is None else n_jobs)
    try:
        yield
    finally:
        _threads.reset(token)


@contextmanager
def _speak(on: bool) -> Iterator[None]:
    token = _speaking.set(on)
    try:
        yield
    finally:
        _speaking.reset(token)


def postponed(work: Callable[[], T], n_jobs: int | None) -> Callable[[], T]:
    """Work for later, on these threads. It announces its waits if progress is shown now."""
    return _speak(_speaking.get())(thread_limit(n_jobs)(work))


@contextmanager
def progress_bar(
    label: str, unit: str, total: int | None, show: bool
) -> Iterator[Callable[[], Any]]:
    """Yield a function that counts one unit of work. Short work shows nothing."""
    if not show:
        yield lambda: None
        return
    from tqdm import tqdm

    live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {"delay": PROGRESS_DELAY, "miniters": 1}
    with tqdm(
        desc=label, unit=f" {unit}", total=total, leave=False, file=sys.stderr, **pace
    ) as bar:

        def tick() -> None:
            if bar.delay == float("inf"):
                bar.delay = bar.format_dict["elapsed"] + PROGRESS_DELAY
            if bar.update() and not live:
                bar.mininterval = _LOG_INTERVAL

        token = _bar.set(bar)
        try:
            with _speak(True):
                yield tick
        finally:
            _bar.reset(token)


@dataclass(frozen=True)
class Workers:
    """How the user asked for a batch of tasks to be run."""

    n_jobs: int | None
    progress: bool

    def run(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], label: str
    ) -> list[T]:
        """Call ``function(*task)`` for every task through joblib, keeping their order."""
        check_n_jobs(self.n_jobs)
        calls = (joblib.delayed(function)(*task) for task in tasks)
        try:
            parallel = joblib.Parallel(self.n_jobs, return_as="generator")
        except ValueError:  # a backend that cannot stream its results
            parallel = joblib.Parallel(self.n_jobs)
        results = []
        with (
            thread_limit(1 if self.n_jobs == 1 else None),
            progress_bar(label, "tasks", len(tasks), self.progress) as tick,
        ):
            for result in parallel(calls):
                results.append(result)
                tick()
        return results
