"""Telling tissue from what surrounds it, and one stain from another."""

from histozarr.tissue._brains import PreparedMri, prepare_mri
from histozarr.tissue._calibration import calibrate
from histozarr.tissue._photos import find_slabs
from histozarr.tissue._segmentation import tissue_mask
from histozarr.tissue._stains import separate_stains, stained_fraction

__all__ = [
    "PreparedMri",
    "calibrate",
    "find_slabs",
    "prepare_mri",
    "separate_stains",
    "stained_fraction",
    "tissue_mask",
]
