"""Put histology into MRI: lazy Zarr images, fast registration, aligned stacks."""

import importlib
from typing import TYPE_CHECKING, Any

from histozarr._errors import InputError, InputWarning
from histozarr._version import __version__

# Imported on first use, so that `histozarr --help` does not wait for dask and numba.
_HOMES = {
    "grids": ["Grid"],
    "transforms": ["Transform"],
    "images": ["Image", "resample"],
    "formats": ["convert", "open_image", "open_transform", "save_transform"],
    "tissue": ["tissue_mask"],
    "methods": ["Fit", "open_fit", "register"],
    "study": ["check", "open_catalog", "open_stack", "run"],
}

if TYPE_CHECKING:
    from histozarr.formats import convert, open_image, open_transform, save_transform
    from histozarr.grids import Grid
    from histozarr.images import Image, resample
    from histozarr.methods import Fit, open_fit, register
    from histozarr.study import check, open_catalog, open_stack, run
    from histozarr.tissue import tissue_mask
    from histozarr.transforms import Transform

__all__ = [
    "Fit",
    "Grid",
    "Image",
    "InputError",
    "InputWarning",
    "Transform",
    "__version__",
    "check",
    "convert",
    "open_catalog",
    "open_fit",
    "open_image",
    "open_stack",
    "open_transform",
    "register",
    "resample",
    "run",
    "save_transform",
    "tissue_mask",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return importlib.import_module(f"histozarr.{name}")
    for package, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"histozarr.{package}"), name)
    raise AttributeError(f"module 'histozarr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
