"""Files in, stores out."""

from histozarr.formats._conversion import convert
from histozarr.formats._opening import open_image
from histozarr.formats._transform_store import open_transform, save_transform

__all__ = ["convert", "open_image", "open_transform", "save_transform"]
