"""The dask cluster that a study runs on."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import logging
import os
import platform
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import dask
import dask.system

from histozarr._errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


@contextlib.contextmanager
def connected(client: Client | str | None, workers: int | None) -> Iterator[Client]:
    """The user's client, one to the scheduler at their address, or one to a new local cluster."""
    from distributed import Client, LocalCluster

    if isinstance(client, str):
        try:
            own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No dask scheduler answers at {client} ({error}). Check the address."
            ) from error
        with own:
            yield own
    elif client is not None:
        yield client
    else:
        # A worker paused for its memory would wait forever: what a task holds cannot be spilled.
        options = {"threads_per_worker": 1, "memory_limit": None, "silence_logs": logging.CRITICAL}
        with (
            _main_module_hidden(),
            LocalCluster(
                n_workers=workers or dask.system.CPU_COUNT,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                **options,
            ) as cluster,
            Client(cluster, set_as_default=False) as own,
        ):
            yield own


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """New processes would import the user's script, and so run it again unless it has a guard."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


@functools.cache
def prepare_worker(client_process: int) -> None:
    """Keep a worker's libraries to the task's own thread, since dask already fills the cores."""
    if os.getpid() != client_process:  # on threads, these settings would be the user's own
        import cv2
        import numcodecs.blosc
        import zarr
        from distributed import get_worker

        cv2.setNumThreads(1)
        numcodecs.blosc.use_threads = False
        zarr.config.set({"threading.max_workers": get_worker().state.nthreads})
        _reuse_freed_memory()


def _reuse_freed_memory() -> None:
    """dask has glibc hand every array back to the system, which doubles the time of a fit."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**27)
        mallopt(_M_MMAP_THRESHOLD, 2**25)
