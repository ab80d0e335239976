"""How numeric kernels are compiled."""

import contextlib
import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Everything in fastmath but the promise that no value is NaN or infinite: images break it.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, cache it on disk, and run it without the GIL."""
    return _compiled(function, nogil=True, error_model="numpy", fastmath=_FAST_MATH)


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`kernel`, with its arithmetic in the order written.

    Otherwise a loop's vector and scalar forms, or a fresh and a cached callee, may round
    differently, and a result would depend on the process that made it.
    """
    return _compiled(function, nogil=True, error_model="numpy")


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """numba caches beside the source, or else in the home. On a cluster both may be read-only."""
    with contextlib.suppress(RuntimeError):
        return numba.njit(cache=True, **options)(function)
    with contextlib.suppress(RuntimeError, OSError, KeyError):
        numba.config.CACHE_DIR = _private_folder()
        return numba.njit(cache=True, **options)(function)
    return numba.njit(**options)(function)


def _private_folder() -> str:
    folder = Path(tempfile.gettempdir()) / f"histozarr-kernels-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        raise PermissionError(f"Others can write to {folder}, and code is loaded from it.")
    return str(folder)
