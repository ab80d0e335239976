"""Telling tissue from what surrounds it."""

from histozarr.tissue._masks import tissue_mask
from histozarr.tissue._photos import find_slabs

__all__ = ["find_slabs", "tissue_mask"]
