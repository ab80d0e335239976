"""Lazy multiscale images, and their resampling."""

from histozarr.images._image import Image
from histozarr.images._resampling import resample

__all__ = ["Image", "resample"]
