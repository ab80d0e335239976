"""Tables and maps of what the slides show."""

from histozarr.analysis._maps import quantity_map
from histozarr.analysis._measure import measure

__all__ = ["measure", "quantity_map"]
