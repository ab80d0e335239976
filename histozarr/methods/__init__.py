"""The registration methods and their presets."""

from histozarr.methods._fit import Fit, open_fit
from histozarr.methods._register import register

__all__ = ["Fit", "open_fit", "register"]
