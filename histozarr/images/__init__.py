"""Lazy multiscale images, and their resampling."""

from histozarr.images._image import Image
from histozarr.images._resampling import resample
from histozarr.images._scattered import ScatteredImage
from histozarr.images._splatting import splat

__all__ = ["Image", "ScatteredImage", "resample", "splat"]
