"""Telling tissue from what surrounds it."""

from histozarr.tissue._masks import tissue_mask

__all__ = ["tissue_mask"]
