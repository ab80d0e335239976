"""Studies: run them, then open their stacks, spaces and catalogue."""

from histozarr.study._apply import apply
from histozarr.study._catalog import Catalog, open_catalog
from histozarr.study._check import check
from histozarr.study._export import export
from histozarr.study._findings import measure
from histozarr.study._runner import run
from histozarr.study._spaces import Spaces, open_spaces
from histozarr.study._stacks import open_stack
from histozarr.study._status import Result, Results, status
from histozarr.study._volumes import Volume, open_volume

__all__ = [
    "Catalog",
    "Result",
    "Results",
    "Spaces",
    "Volume",
    "apply",
    "check",
    "export",
    "measure",
    "open_catalog",
    "open_spaces",
    "open_stack",
    "open_volume",
    "run",
    "status",
]
