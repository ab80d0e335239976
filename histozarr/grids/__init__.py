"""Regular grids in physical space, and interpolation on them."""

from histozarr.grids._grid import Grid

__all__ = ["Grid"]
