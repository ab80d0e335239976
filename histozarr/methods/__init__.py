"""The registration methods and their presets."""

from histozarr.methods._fit import Fit, open_fit
from histozarr.methods._mosaic.joint_placement import register_blocks
from histozarr.methods._photo_route.matching import match_blocks
from histozarr.methods._photo_route.sites import Sites, find_sites
from histozarr.methods._register import register, register_together
from histozarr.methods._series.sections import register_series
from histozarr.methods._synthesis.synthetic import Synthesis

__all__ = [
    "Fit",
    "Sites",
    "Synthesis",
    "find_sites",
    "match_blocks",
    "open_fit",
    "register",
    "register_blocks",
    "register_series",
    "register_together",
]
