"""The registration methods and their presets."""

from histozarr.methods._fit import Fit, open_fit
from histozarr.methods._matching import match_blocks
from histozarr.methods._register import register
from histozarr.methods._sites import Sites, find_sites

__all__ = ["Fit", "Sites", "find_sites", "match_blocks", "open_fit", "register"]
