"""How numeric kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Everything in fastmath but the promise that no value is NaN or infinite: images break it.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, cache it on disk, and run it without the GIL."""
    return numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
