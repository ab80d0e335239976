"""Telling tissue from what surrounds it, and one stain from another."""

from histozarr.tissue._masks import tissue_mask
from histozarr.tissue._photos import find_slabs
from histozarr.tissue._stains import separate_stains, stained_fraction

__all__ = ["find_slabs", "separate_stains", "stained_fraction", "tissue_mask"]
