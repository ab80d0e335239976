"""Put histology into MRI: lazy Zarr images, fast registration, aligned stacks."""

import importlib
from typing import TYPE_CHECKING, Any

from histozarr._errors import InputError, InputWarning
from histozarr._version import __version__

# Imported on first use, so that `histozarr --help` does not wait for dask and numba.
_HOMES: dict[str, list[str]] = {
    "grids": ["Grid"],
    "transforms": ["Transform"],
    "images": ["Image", "ScatteredImage", "resample", "splat"],
    "formats": [
        "convert",
        "export_transform",
        "open_image",
        "open_transform",
        "save_image",
        "save_transform",
    ],
    "tissue": [
        "calibrate",
        "find_slabs",
        "prepare_mri",
        "separate_stains",
        "stained_fraction",
        "tissue_mask",
    ],
    "measures": [],
    "registration": [],
    "methods": [
        "Fit",
        "find_sites",
        "match_blocks",
        "open_fit",
        "register",
        "register_blocks",
        "register_series",
        "register_together",
    ],
    "study": [
        "Catalog",
        "apply",
        "check",
        "export",
        "init",
        "open_catalog",
        "open_spaces",
        "open_stack",
        "open_volume",
        "run",
        "status",
    ],
    "analysis": ["measure", "quantity_map"],
    "viewer": ["view"],
}

if TYPE_CHECKING:
    from histozarr import measures, registration, study, transforms
    from histozarr.analysis import measure, quantity_map
    from histozarr.formats import (
        convert,
        export_transform,
        open_image,
        open_transform,
        save_image,
        save_transform,
    )
    from histozarr.grids import Grid
    from histozarr.images import Image, ScatteredImage, resample, splat
    from histozarr.methods import (
        Fit,
        find_sites,
        match_blocks,
        open_fit,
        register,
        register_blocks,
        register_series,
        register_together,
    )
    from histozarr.study import (
        Catalog,
        apply,
        check,
        export,
        init,
        open_catalog,
        open_spaces,
        open_stack,
        open_volume,
        run,
        status,
    )
    from histozarr.tissue import (
        calibrate,
        find_slabs,
        prepare_mri,
        separate_stains,
        stained_fraction,
        tissue_mask,
    )
    from histozarr.transforms import Transform
    from histozarr.viewer import view

__all__ = [
    "Catalog",
    "Fit",
    "Grid",
    "Image",
    "InputError",
    "InputWarning",
    "ScatteredImage",
    "Transform",
    "__version__",
    "apply",
    "calibrate",
    "check",
    "convert",
    "export",
    "export_transform",
    "find_sites",
    "find_slabs",
    "init",
    "match_blocks",
    "measure",
    "measures",
    "open_catalog",
    "open_fit",
    "open_image",
    "open_spaces",
    "open_stack",
    "open_transform",
    "open_volume",
    "prepare_mri",
    "quantity_map",
    "register",
    "register_blocks",
    "register_series",
    "register_together",
    "registration",
    "resample",
    "run",
    "save_image",
    "save_transform",
    "separate_stains",
    "splat",
    "stained_fraction",
    "status",
    "study",
    "tissue_mask",
    "transforms",
    "view",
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
