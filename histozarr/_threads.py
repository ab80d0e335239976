"""The threads of a fit: one in BLAS, and for a fit that runs alone, one a core for its parts."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # more would only wait for Python's lock
_pool = contextvars.ContextVar[ThreadPoolExecutor | None]("pool", default=None)
_lock = threading.Lock()
_limits: list[Any] = []  # one for each fit in progress; the first holds the user's setting


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which is only seen once loaded)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: Sequence[int]) -> list[int]:
    """Returns the earlier counts."""
    earlier = [library.num_threads for library in _libraries()]
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # Or threadpoolctl would ignore every other thread, and another may be the last to end.
        getattr(library, "clear_controlling_thread", lambda: None)()
    return earlier


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The matrices are small, so more threads only slow BLAS, and their number changes its sums.

    The limit is the whole process's, so it is lifted only when the last fit ends.
    """
    with _lock:
        _limits.append(None if _limits else _set_threads([1] * len(_libraries())))
    try:
        yield
    finally:
        with _lock:
            if counts := _limits.pop():
                _set_threads(counts)


@contextlib.contextmanager
def on_spare_cores() -> Iterator[None]:
    """Within this, `side_by_side` uses threads. dask's workers say that they have none to spare."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(cores or 1, int(allowed) if allowed.isdigit() else _MOST_THREADS, _MOST_THREADS)
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        token = _pool.set(pool if threads > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in order. Each must not depend on the others, so threads change no digit."""
    pool = _pool.get()
    return list(pool.map(function, items) if pool and len(items) > 1 else map(function, items))
