"""For intake catalogues that name a study, such as the one in `catalog/`."""

from typing import Any

from intake.readers import BaseReader

from histozarr.study._results.catalog import Catalog, open_catalog

__all__ = ["CatalogReader"]


class CatalogReader(BaseReader):
    """Reads a study's output `folder` as a searchable `Catalog`."""

    output_instance = "histozarr.study:Catalog"

    def _read(self, folder: str, **_: Any) -> Catalog:
        return open_catalog(folder)
