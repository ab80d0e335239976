"""Tables from stacks."""

from histozarr.analysis._measure import measure

__all__ = ["measure"]
